"""What users pass as a matrix: one file for each kind of input, behind the interfaces in `base` and `table`."""

from .base import DamagedError, Input
from .behind import stored_behind
from .boxes import Index, run_sizes, runs_within
from .chunking import split
from .formats.arrays import Filled, converted, is_pydata_sparse
from .formats.hdf5 import guarded_slice
from .formats.netcdf import with_dates
from .labelled import MODE, Axes, labels_along, with_labels
from .labels import Labels, Level, level_of
from .layers import (
    chunked,
    input_of,
    is_in_memory,
    is_sparse,
    read_slice,
    source_layers,
    stays_in_scratch,
    streams_through_scratch,
    turned_at_once,
    turns_in,
)
from .listing import CHUNK_KEY, local_paths, stamp, warn_of_absent_chunks
from .opening import is_list_of_paths
from .paths import Location, locate, location
from .problem import Names, Problem, take_problem
from .recognize import as_array, recognize
from .retry import Retrying, in_threads, retried
from .scan import Scan
from .slabs import uncut, with_short_slabs
from .spool import ScratchError, scratch_folder
from .sweeping import free_bundle
from .table import Table, find_columns, listed
from .turning import BundleTask, chunk_from
from .zarr.array import ZarrArray
from .zarr.chunks import require_present
from .zarr.codecs import Codec, codecs_of, crc32c
from .zarr.grid import cell_counts, cells, object_counts
from .zarr.raw import RawRows, raw_rows
