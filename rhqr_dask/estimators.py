"""scikit-learn estimators that fit in one read, and take every input of `summarize`.

Input in memory gives NumPy results. Dask arrays and frames, stored arrays and paths give lazy Dask arrays.
"""

from ._extras import require

require("sklearn", "sklearn")

from ._estimators.incremental import IncrementalPCA
from ._estimators.linear import LinearRegression, Ridge
from ._estimators.pca import PCA

__all__ = ["PCA", "IncrementalPCA", "LinearRegression", "Ridge"]

# Pickles name a class by its module, and this one does not move.
for _name in __all__:
    globals()[_name].__module__ = __name__
