"""The denoiser at work in samplers and in plug-and-play loops."""
