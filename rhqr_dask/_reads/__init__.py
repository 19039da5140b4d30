"""Reading a row-chunked matrix in task graphs: reductions, maps, and the checks between reads."""

from .blocks import join_blocks
from .chunk import BadEntry, BadEntryError, Chunk, Span
from .cluster import local_memory, runs_here, workers
from .execute import collect, now
from .graph import Annotations, Function, Graph, Lazy, Tasks, ancestors, attribute, fan_in, item, lazily, whole
from .groups import Groups, chains, grouped, singles
from .keeping import keeping_bundles, kept_bundles
from .ledger import Ledger
from .progress import Meter, wants_progress
from .reader import Reader
from .scratch import Lot, Parked, open_scratch, park, unpark, unpark_block, use_scratch
from .shapes import adjoint_of, aligned, as_columns, check_rows, chunked_like, is_wide, short_side, with_rows
from .tasks import Loaded, Subtotal, add_up
