"""One reader for each kind of input other than a Zarr array."""
