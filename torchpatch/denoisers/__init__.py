"""The denoisers: the contract that they share, then one file a method."""
