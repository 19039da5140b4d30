"""What all solvers share: jobs, their routes and memory, results, and reads that run at once."""

from .job import Built, CommonOptions, Finished, Job, Purpose
from .memory import require_room
from .passes import Passes
from .request import Request
from .result import Result, Storable, StorableResult
from .routes import Route
