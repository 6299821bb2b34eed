"""The non-local average. `pairs` measures the distances, and `weights` turns them into sums."""
