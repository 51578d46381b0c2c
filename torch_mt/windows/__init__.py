"""Recordings, denoised by their windows."""
