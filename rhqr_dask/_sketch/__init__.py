"""Omega and Psi = diag(I, Omega). Any rows can be applied to a block from the seed alone."""

from .psi import Part, Psi, join_parts
from .spec import SketchSpec, check_choice, check_integer
