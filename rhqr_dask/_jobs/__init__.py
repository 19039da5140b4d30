"""What all solvers share: jobs, their routes and memory, results, and reads that run at once."""

from .display import Grid, counted, describe, html_table, printable, text_table
from .job import DERIVED, Built, CommonOptions, Finished, Job, Purpose, chunking_option
from .memory import require_room
from .passes import Passes
from .request import Request
from .result import Result, Storable, StorableResult
from .routes import ROUTES, Route, largest_task
