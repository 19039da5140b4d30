"""The columns that a model was fitted to, and finding them in new data."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import NamedTuple

import dask.array as da
import numpy as np

from .._inputs import Axes, Table, as_array, find_columns, labelled, labels_along, recognize
from .._kernels import Array
from .._types import MatrixLike, StorageOptions

# The names of columns, as they are stored.
Names = list[int | str]


def plain_names(names: Sequence[Hashable] | None) -> Names | None:
    return [int(name) if isinstance(name, Integral) else str(name) for name in names] if names else None


class Matched(NamedTuple):
    X: da.Array
    columns: Array  # where the wanted columns are in X
    samples: Axes | None


class Features(NamedTuple):
    width: int
    names: Names | None = None
    axes: Axes | None = None

    def find(self, X: MatrixLike, wanted: Sequence[int], storage_options: StorageOptions) -> Matched:
        """Tables and xarrays are matched by name. An array has all of the columns, or only the wanted ones."""
        samples = None
        chosen = np.asarray(wanted, np.intp)
        if self.axes and labelled.is_data_array(X := labelled.with_labels(X, "X", None, storage_options)):
            labelled.require_same(X, self.axes, "X", "the fitted data")
            samples = Axes.of(X, [dim for dim in X.dims if dim not in self.axes.dims])
            X = labelled.as_matrix(X, samples.dims, self.axes.dims)
        if self.names and labelled.is_data_array(X) and (index := labels_along(X, 1)) is not None:
            X = X[:, find_columns(plain_names(list(index)) or [], [self.names[j] for j in wanted], "X")]
            return Matched(as_array(X, "X"), np.arange(len(chosen)), None)
        found = recognize(X, "X", storage_options)
        if self.names and isinstance(found, Table) and plain_names(found.names) != self.names:
            places = find_columns(plain_names(found.names) or [], [self.names[j] for j in wanted], "X")
            return Matched(found.matrices({"X": places})[0], np.arange(len(places)), None)
        X = as_array(found, "X")
        if X.shape[1] == self.width:
            return Matched(X, chosen, samples)
        if X.shape[1] == len(chosen):
            return Matched(X, np.arange(len(chosen)), samples)
        raise ValueError(f"X has {X.shape[1]} columns, but the fitted data had {self.width}. Pass the same columns.")
