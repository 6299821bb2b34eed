"""The training command, `python -m train`, and the recipes for the shipped weights."""
