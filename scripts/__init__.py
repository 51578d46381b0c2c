"""Benchmarks, examples and the paper's experiments. Run one from the root: python -m scripts.benchmarks.speed."""
