"""The third step of learning: the paper's Algorithms 2, 4 and 5."""
