"""What can go wrong with a file."""

import os

MAX_PIXELS = 1_000_000_000


class ImageFileError(OSError):
    """A file cannot be read or written. The message is one line that names the file and the cause."""

    @classmethod
    def about(cls, path: str | os.PathLike[str], cause: object) -> "ImageFileError":
        return cls(f"{os.fspath(path)}: {cause}")


class MetadataWarning(UserWarning):
    """The pixels were kept, but something that came with them was converted or left behind."""


class RefusalError(Exception):
    """A format's reason not to go on. `read_image` and `write_image` add the file's name."""


def check_pixel_count(count: int, max_pixels: int) -> None:
    if count > max_pixels:
        raise RefusalError(
            f"its header claims {count:,} pixels, past the limit of {max_pixels:,} (--max-pixels raises it)"
        )


def describe(error: BaseException) -> str:
    """Return an error's cause in one line, without the number and file name that the system adds."""
    if isinstance(error, MemoryError):
        return "not enough memory"
    return " ".join(str(getattr(error, "strerror", None) or error).split()) or type(error).__name__
