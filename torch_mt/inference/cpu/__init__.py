"""The pass as Numba kernels. Learning shares their parts."""
