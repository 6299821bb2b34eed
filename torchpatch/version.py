"""The version, which the package's metadata also reads from here."""

__version__ = "0.2.0"
