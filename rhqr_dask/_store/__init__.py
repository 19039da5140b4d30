"""Results in Zarr stores: the format, writing with checkpoints, and resuming."""

from .format import FIRST_RELEASE, Contents, Member
from .keys import StoreKeys
from .layout import Layout
from .read import Stored, find_damage, load, read
from .swap import check_target, swap_in
from .write import Writing, write
