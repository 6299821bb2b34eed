"""Finding the noise in an image. `sources` says how the other modules fit together."""
