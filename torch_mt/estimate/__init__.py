"""From a landmark to the denoised sample."""
