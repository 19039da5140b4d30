"""The `rhqr-dask` command."""
