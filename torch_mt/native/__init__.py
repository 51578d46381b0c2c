"""What the Numba kernels are built from: compilation, vectors and threads."""
