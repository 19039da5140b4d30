"""What all solvers share: jobs, their routes and memory, results, and reads that run at once."""

from .display import Grid, Tabulated, counted, describe, html_table, printable, text_table
from .job import DERIVED, Built, CommonOptions, Job, Purpose, chunking_option
from .memory import require_room, scratch_bytes
from .passes import Passes
from .request import Request
from .result import Result, Storable, StorableResult
from .routes import ROUTES, Route, iterates, largest_task, suits_gram
