"""The paper's experiments. `python -m scripts.paper CONFIG --out DIR` runs them all."""
