"""Deblurring with any denoiser as the prior, and the point-spread functions that people have."""
