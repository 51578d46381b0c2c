"""The one way from data to its denoised form: open, learn, apply. The commands and `torch_mt.denoise` all take it."""
