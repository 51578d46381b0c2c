"""What ties us to Numba and torch: compilation, vectors, threads, modes, eigenpairs, and their private names."""
