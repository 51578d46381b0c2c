"""The base class that stores every denoiser, and the migration of what earlier releases stored."""
