"""Benchmarks, experiments and examples. Run one from the repository's root: python -m scripts.NAME."""
