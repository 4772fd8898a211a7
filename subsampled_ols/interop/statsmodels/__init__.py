"""Let statsmodels' functions and its users treat our models and results as its own."""
