"""How every loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without the GIL, and cache the machine code wherever Numba finds a writable folder."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy", **options)(function)


def compiled_sums(function: Callable[..., Any]) -> Any:
    """As `compiled`, but sums may be split over vector lanes. As with BLAS, the bits then depend on the processor."""
    return compiled(function, fastmath={"reassoc", "contract"})
