"""Dask's annotations (workers, resources, retries, priority), carried from the input's tasks to those that run them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import dask
from dask.core import toposort
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key

Annotations = Mapping[str, Any]


def by_key(graph: Mapping[Key, object]) -> dict[Key, Annotations]:
    layers = (layer for layer in getattr(graph, "layers", {}).values() if layer.annotations)
    return {
        key: {name: value(key) if callable(value) else value for name, value in layer.annotations.items()}
        for layer in layers
        for key in layer
    }


class _Stratum(NamedTuple):
    level: int
    names: tuple[str, ...]
    """Those of the annotations that its tasks have."""


def layered(tasks: dict[Key, Any], annotations: Mapping[Key, Annotations], name: str) -> dict | HighLevelGraph:
    """The tasks as a graph that the scheduler gets with their annotations. Those called `name` are the last layer.

    Only a layer can be annotated, and layers must not depend on each other in a circle. So a task moves up a level
    wherever its annotations have other names than those of a task that it needs.
    """
    if annotations.keys().isdisjoint(tasks):
        return tasks
    needs = {key: set(getattr(node, "dependencies", ())) & tasks.keys() for key, node in tasks.items()}
    strata: dict[Key, _Stratum] = {}
    for key in toposort(tasks, dependencies=needs):
        names = tuple(sorted(annotations.get(key, ())))
        level = max((strata[k].level + (strata[k].names != names) for k in needs[key]), default=0)
        strata[key] = _Stratum(level, names)
    layers: dict[str, dict] = {}
    titles = {
        key: name if isinstance(key, tuple) and key[0] == name else f"{name}-{level}-{'-'.join(names)}"
        for key, (level, names) in strata.items()
    }
    for key, title in titles.items():
        layers.setdefault(title, {})[key] = tasks[key]
    return HighLevelGraph(
        {title: MaterializedLayer(layer, _of_layer(layer, annotations)) for title, layer in layers.items()},
        {title: {titles[k] for key in layer for k in needs[key]} - {title} for title, layer in layers.items()},
    )


def _of_layer(layer: Mapping[Key, object], annotations: Mapping[Key, Annotations]) -> Annotations:
    found = dict(dask.get_annotations())
    for name in set.intersection(*(set(annotations.get(key, ())) for key in layer)):
        values = {key: annotations[key][name] for key in layer}
        first = next(iter(values.values()))
        found[name] = first if all(value == first for value in values.values()) else values.get
    return found
