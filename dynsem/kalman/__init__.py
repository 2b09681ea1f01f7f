"""numba kernels on plain arrays: filter, smoother and score."""
