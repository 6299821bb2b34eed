"""The primitives in Numba, on NumPy arrays. `kernels` registers them, and hands them tensors."""
