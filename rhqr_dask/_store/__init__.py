"""Results in Zarr stores: the format, writing with checkpoints, and resuming."""

from .arrays import write_arrays
from .format import Contents, read
from .layout import Layout
from .write import write

__all__ = ["Contents", "Layout", "read", "write", "write_arrays"]
