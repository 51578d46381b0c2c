"""Learning on the CPU: from noisy samples to a graph."""
