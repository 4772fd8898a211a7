"""Internal: from a formula and columns to blocks of the design matrix."""
