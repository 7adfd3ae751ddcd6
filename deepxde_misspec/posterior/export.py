"""A posterior's draws in ArviZ's format. This module is slow to import."""

from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import xarray

from ..linalg.arrays import Array

_DIMENSIONS = ("chain", "draw", "point")


def data_tree(
    draws: Mapping[str, Array],
    statistics: Mapping[str, Array],
    chains: Array,
    fields: Mapping[str, Array],
    points: Mapping[str, Array],
) -> xarray.DataTree:
    """`chains` gives each draw's chain. `fields` have a value at each of the `points`."""
    rows = [np.flatnonzero(chains == chain) for chain in np.unique(chains)]
    table = np.array([row[: min(map(len, rows))] for row in rows])  # interrupted chains differ
    counts = {"chain": np.arange(table.shape[0]), "draw": np.arange(table.shape[1])}

    def group(variables: Mapping[str, Array]) -> xarray.Dataset:
        found = {}
        for name, values in variables.items():
            inner = [f"{_label(name)}_dim_{axis}" for axis in range(values.ndim - 1)]
            found[_label(name)] = ["chain", "draw", *inner], values[table]
        return xarray.Dataset(found, counts, {"inference_library": "deepxde-misspec"})

    posterior = group(draws).assign({_label(n): (_DIMENSIONS, a[table]) for n, a in fields.items()})
    # ArviZ 1 cannot summarise variables of which only some have a coordinate beside their index.
    apart = bool(draws) and _arviz_version() >= 1
    axes = {_label(n): (_label(n) if apart else "point", x) for n, x in points.items()}
    groups = {"posterior": posterior.assign_coords(axes)}
    groups |= {"sample_stats": group(statistics)} if statistics else {}
    return _tree_class().from_dict(groups)


def _label(name: str) -> str:
    """A slash would stand for a group in the tree, and a variable cannot be a dimension."""
    return name.replace("/", ": ") + "_" * (name in _DIMENSIONS)


def _arviz_version() -> int:
    """The major one, or -1 if it is not installed."""
    return next(
        (int(package.version.split(".")[0]) for package in metadata.distributions(name="arviz")), -1
    )


def _tree_class() -> type[xarray.DataTree]:
    """Before version 1, ArviZ takes only its own `InferenceData`, which a tree must pass for."""
    if _arviz_version() != 0:
        return xarray.DataTree
    import arviz

    return arviz.InferenceData.register(_InferenceTree)


class _Group(xarray.Dataset):
    """A dataset, as ArviZ 0 expects of a group, that also answers as a node of a tree."""

    __slots__ = ()

    def to_dataset(self, inherit: bool = True) -> xarray.Dataset:
        return xarray.Dataset(self.data_vars, self.coords, self.attrs)

    ds = dataset = property(to_dataset)


class _Paths(tuple):
    """`groups` is an attribute of a tree, and a method of `InferenceData`."""

    def __call__(self) -> list[str]:
        return [path.removeprefix("/") for path in self[1:]]


class _InferenceTree(xarray.DataTree):
    __slots__ = ()

    @property
    def groups(self) -> _Paths:
        return _Paths(super().groups)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self.children:
            dataset = self.children[key].to_dataset()
            return _Group(dataset.data_vars, dataset.coords, dataset.attrs)
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        return (
            self[name]
            if name in ("posterior", "sample_stats") and name in self
            else super().__getattr__(name)
        )
