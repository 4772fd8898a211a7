"""Tables that arrive as Arrow data: in memory, in batches or as a dataset."""
