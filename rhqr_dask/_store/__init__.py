"""Results in Zarr stores: the format, writing with checkpoints, and resuming."""

from .format import FIRST_RELEASE, Contents, Header, Measured, Member, Stored, Verdict
from .keys import StoreKeys
from .labels import stacked_levels, stored_axes, storing_axes
from .layout import COMPRESSORS, Layout
from .notes import Notes, open_notes
from .read import find_damage, load, read
from .replacing import visible_children
from .swap import check_target, swap_in
from .write import Writing, write
