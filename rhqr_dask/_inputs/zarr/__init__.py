"""Reading Zarr arrays."""
