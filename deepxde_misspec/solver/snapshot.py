"""A fit as plain arrays, for files and for other processes, and the identity of its model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._archive import Arrays, PathLike, nested, under
from ..problem.arguments import Array
from ..problem.joint import Joint
from ..problem.pde import is_measured
from .evaluation import SOLUTION_VALUES, SOURCE
from .fit import Fit
from .layout import Layout
from .objective import Problem, State
from .prior import Prior

_PRIOR = (
    "centre", "gain", "pivot", "group", "amplitudes", "references", "kinds", "scalars", "tables",
)  # fmt: skip
_PROBES = 8


def pack(problem: Problem, fit: Fit) -> Arrays:
    """The fit, and the points at which it was made."""
    state = fit.state
    return {
        **nested("prior", {name: getattr(state.prior, name) for name in _PRIOR}),
        "z": state.z,
        "sizes": state.sizes,
        "noise": state.noise,
        "tolerance": state.tolerance,
        "steps": fit.steps,
        "stop": fit.stop,
        "sharpness": fit.sharpness,
        "limited": fit.limited,
        "points": problem.residuals.points,
        "counts": np.array(problem.joint.data.num_bcs, int),
    }


def unpack(problem: Problem, arrays: Arrays) -> tuple[Problem, Fit]:
    """The fit, and the problem moved to the points of that fit if it is at others."""
    if not np.array_equal(problem.residuals.points, arrays["points"]):
        problem = Problem(Layout(problem.joint.at_points(arrays["points"], arrays["counts"])))
    prior = Prior(problem.layout, **under("prior", arrays))
    state = State(prior, arrays["z"], arrays["sizes"], arrays["noise"], float(arrays["tolerance"]))
    return problem, Fit(
        state,
        int(arrays["steps"]),
        str(arrays["stop"]),
        float(arrays["sharpness"]),
        bool(arrays["limited"]),
    )


def identity(problem: Problem, values: Array) -> Arrays:
    """What tells this model from another: its variables, its data, and what it computes."""
    points = problem.residuals.points
    probes = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)]
    return {
        "structure": _structure(problem),
        "values": values,
        "probes": probes,
        "solution": problem.evaluator(SOLUTION_VALUES, values, probes),
        "source": problem.evaluator(SOURCE, values, probes),
        "source_size": _source_size(problem, values, probes),
        "data": _data_summary(problem.joint),
    }


def require_same_networks(problem: Problem, saved: Arrays, path: PathLike) -> None:
    """Refuse values that were made for other networks or other unknowns."""
    if str(saved["structure"]) != _structure(problem):
        raise different_model(path, f"it has {saved['structure']}, not {_structure(problem)}")
    solution = problem.evaluator(SOLUTION_VALUES, saved["values"], saved["probes"])
    if not _close(problem, solution, saved["solution"], np.abs(saved["solution"]).max(axis=0)):
        raise different_model(path, "its net has another activation or transform")


def other_difference(problem: Problem, saved: Arrays) -> str | None:
    """How a model with the same networks differs from the saved one, if it does."""
    source = problem.evaluator(SOURCE, saved["values"], saved["probes"])
    if not _close(problem, source, saved["source"], saved["source_size"]):
        return "it has another equation"
    data = _data_summary(problem.joint)
    if data.shape != saved["data"].shape or not np.allclose(data, saved["data"], 1e-5, 0):
        return "it has other observations or conditions"
    return None


def require_same_model(problem: Problem, saved: Arrays, path: PathLike) -> None:
    require_same_networks(problem, saved, path)
    if difference := other_difference(problem, saved):
        raise different_model(path, difference)


def different_model(path: PathLike, difference: str) -> ValueError:
    return ValueError(
        f"{path} comes from a different model: {difference}. Build the model with the script "
        "that saved the file."
    )


def _structure(problem: Problem) -> str:
    layout = problem.layout
    owners = dict.fromkeys(part.owner for part in layout.parts)
    shapes = {o: " ".join("{}x{}".format(*part.shape) for part in layout.owned(o)) for o in owners}
    return ", ".join(f"{o} ({shape})" for o, shape in shapes.items()) + f" in {layout.dtype.name}"


def _source_size(problem: Problem, values: Array, probes: Array) -> Array:
    """The size of the terms that cancel in each residual: its response to a change of 10%."""
    shaken = values * (1 + 0.1 * np.cos(np.arange(len(values))))
    return np.abs(np.nan_to_num(problem.evaluator(SOURCE, shaken, probes))).max(axis=0)


def _close(problem: Problem, now: Array, saved: Array, size: Any) -> bool:
    """Equal but for the rounding of another machine."""
    if now.shape != saved.shape:
        return False
    return np.allclose(
        now, saved, rtol=0, atol=size * np.sqrt(problem.epsilon) * 10, equal_nan=True
    )


def _data_summary(joint: Joint) -> Array:
    """For each condition, sums that do not depend on the order of its points."""
    rows = []
    for bc in joint.data.bcs:
        noise = getattr(bc, "noise", None)
        level = np.sum(noise) if isinstance(noise, np.ndarray) else -float(noise is not None)
        sums = (
            [np.abs(np.asarray(a, float)).sum() for a in (bc.points, bc.values)]
            if is_measured(bc)
            else [0, 0]
        )
        rows.append([*sums, level])
    return np.array(rows, float).reshape(-1, 3)


@contextmanager
def assigned(variables: list[Any], arrays: list[Array], path: PathLike) -> Iterator[None]:
    """Assign saved arrays to variables that are not trained, and undo that on an error."""
    before = [variable.numpy() for variable in variables]
    if [array.shape for array in before] != [array.shape for array in arrays]:
        raise different_model(path, "its nets have other layers")
    try:
        for variable, array in zip(variables, arrays):
            variable.assign(array)
        yield
    except BaseException:
        for variable, array in zip(variables, before):
            variable.assign(array)
        raise
