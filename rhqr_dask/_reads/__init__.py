"""Reading a row-chunked matrix in task graphs: reductions, maps, and the checks between reads."""

from .chunk import BadEntry, BadEntryError, Chunk
from .execute import now
from .graph import Graph, Lazy, attribute, item, lazily, whole
from .groups import Groups
from .ledger import Ledger
from .progress import wants_progress
from .reader import Reader
from .shapes import adjoint_of, aligned, as_columns, check_rows, is_wide, short_side
from .tasks import add_up
