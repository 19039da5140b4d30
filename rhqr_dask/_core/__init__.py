"""Small-matrix numerics that the dense and the chunked algorithms share. Nothing here knows Dask."""
