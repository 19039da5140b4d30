"""What users pass as a matrix: one file for each kind of input, behind the interface in `base`."""

from .base import Input
from .chunking import input_of, is_in_memory, is_sparse, run_sizes, runs_within, split
from .paths import locate
from .problem import Problem, take_problem
from .recognize import as_array
