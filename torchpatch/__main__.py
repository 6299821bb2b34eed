"""`python -m torchpatch`."""

from torchpatch.cli import main

if __name__ == "__main__":
    main()
