"""The noise of recordings. Its kinds, and the choice among them, are those of `torch_mt.noise`."""
