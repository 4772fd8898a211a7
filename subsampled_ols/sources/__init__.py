"""Internal: columns in row blocks, from frames, files and Dask."""
