"""The primitives in Triton, for CUDA and ROCm. `kernels` registers them, and alone may be imported without Triton."""
