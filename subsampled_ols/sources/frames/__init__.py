"""The tables of pandas, Polars, DuckDB and Dask."""
