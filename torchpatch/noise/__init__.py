"""Noise estimation and variance stabilisation."""
