"""A posterior's draws in ArviZ's format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..linalg.arrays import Array


def data_tree(
    draws: Mapping[str, Array],
    chains: int,
    fields: Mapping[str, Array],
    points: Mapping[str, Array],
) -> Any:
    """`fields` have a value at each of the points, whose coordinates `points` gives by name."""
    import xarray  # slow to import

    def variable(values: Array, *inner: str) -> tuple[list[str], Array]:
        return ["chain", "draw", *inner], values.reshape(chains, -1, *values.shape[1:])

    # A slash would stand for a group in the tree.
    named = {name.replace("/", ": "): values for name, values in draws.items()}
    variables = {
        name: variable(values, *(f"{name}_dim_{axis}" for axis in range(values.ndim - 1)))
        for name, values in named.items()
    }
    variables |= {name.replace("/", ": "): variable(own, "point") for name, own in fields.items()}
    group = xarray.Dataset(
        variables,
        {name.replace("/", ": "): ("point", values) for name, values in points.items()},
        {"inference_library": "deepxde-misspec"},
    )
    counts = {name: np.arange(group.sizes[name]) for name in ("chain", "draw")}
    return xarray.DataTree.from_dict({"posterior": group.assign_coords(counts)})
