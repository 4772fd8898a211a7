"""Read the text of a formula: its terms, and the Python expression of each factor."""
