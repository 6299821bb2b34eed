"""CAWF's sums. `passes` says how the kernels of `between` and `filters` fit together."""
