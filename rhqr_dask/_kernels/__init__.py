"""BLAS calls and compiled loops. All of them release the GIL; none knows Dask."""
