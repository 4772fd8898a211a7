"""Learn from the data what the text leaves open: types, levels and transform states."""
