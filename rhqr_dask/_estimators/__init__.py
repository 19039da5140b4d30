"""The classes of `rhqr_dask.estimators`. This is the only folder that imports scikit-learn."""
