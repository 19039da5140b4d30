"""Results in Zarr stores: the format, writing with checkpoints, and resuming."""

from .format import Build, Contents, Member
from .header import FIRST_RELEASE
from .layout import Layout
from .read import Stored, find_damage, load, read
from .swap import swap_in
from .write import write

__all__ = [
    "FIRST_RELEASE",
    "Build",
    "Contents",
    "Layout",
    "Member",
    "Stored",
    "find_damage",
    "load",
    "read",
    "swap_in",
    "write",
]
