"""Comparing denoisers on noisy images, with or without clean ones."""
