"""What ties us to Numba and torch: compilation, vectors, threads, modes, and their private names."""
