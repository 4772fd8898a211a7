"""Hand a result to another package's functions."""
