"""The primitives in Numba, on NumPy arrays. Only `torchpatch.patches` imports them, on first use."""
