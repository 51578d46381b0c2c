"""Estimating the noise from the noisy rows alone."""
