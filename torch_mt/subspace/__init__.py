"""The second step of learning: the directions that stand above the noise."""
