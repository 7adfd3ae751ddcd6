"""A fit as plain arrays, for files and for other processes, and the identity of its model."""

from dataclasses import fields
from typing import Any

import numpy as np

from .._archive import Arrays, PathLike, nested, under
from ..problem.arguments import Array
from ..problem.joint import Joint
from ..problem.pde import is_measured
from .evaluation import SOLUTION_VALUES
from .fit import Fit
from .layout import Layout
from .objective import Problem, State
from .prior import Prior

_PROBES = 8


def pack(problem: Problem, values: Array, fit: Fit | None = None) -> Arrays:
    """Values, a fit if there is one, and what tells their model from any other."""
    joint, points = problem.joint, problem.residuals.points
    probes = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)]
    # The terms of a residual cancel at a fit. Its response to a change of 10% shows their size.
    shaken = problem.residuals(values * (1 + 0.1 * np.cos(np.arange(len(values)))))
    model = {
        "structure": _structure(problem),
        "values": values,
        **{f"frozen/{i}": value for i, (_, value) in enumerate(joint.frozen)},
        "points": points,
        "counts": np.array(joint.data.num_bcs, int),
        "probes": probes,
        "solution": problem.evaluator(SOLUTION_VALUES, values, probes),
        "residuals": problem.residuals(values),
        "sizes": np.array([abs(np.nan_to_num(shaken[b.rows])).max() for b in problem.blocks]),
        **nested("data", _data(joint)),
        **nested("limits", _limits(joint)),
    }
    arrays = nested("model", model)
    if fit is not None:
        arrays |= nested("fit", _fields(fit, "state") | _fields(fit.state, "prior"))
        arrays |= nested("prior", _fields(fit.state.prior, "layout"))
    return arrays


def unpack(problem: Problem, arrays: Arrays, origin: PathLike) -> tuple[Problem, Fit]:
    """The fit and its problem, provided that it was made for this very model."""
    require_same_networks(problem, arrays, origin)
    problem, difference = as_saved(problem, arrays)
    if difference:
        raise different_model(origin, difference)
    return problem, saved_fit(problem, arrays)


def saved_fit(problem: Problem, arrays: Arrays) -> Fit:
    """The fit, for the problem that `as_saved` gives."""
    own = {name: np.asarray(array) for name, array in under("fit", arrays).items()}
    plain: Arrays = {name: array if array.ndim else array.item() for name, array in own.items()}
    state = {f.name: plain.pop(f.name) for f in fields(State) if f.name in plain}
    return Fit(State(Prior(problem.layout, **under("prior", arrays)), **state), **plain)


def frozen_values(arrays: Arrays) -> list[Array]:
    """The saved weights that no optimiser moves."""
    own = under("model/frozen", arrays)
    return [own[str(index)] for index in range(len(own))]


def require_same_networks(problem: Problem, arrays: Arrays, origin: PathLike) -> None:
    """Refuse values that were made for other networks or other unknowns."""
    saved = under("model", arrays)
    if str(saved["structure"]) != _structure(problem):
        raise different_model(origin, f"it has {saved['structure']}, not {_structure(problem)}")
    problem = _moved(problem, problem.residuals.points, problem.joint.data.num_bcs, arrays)
    solution = problem.evaluator(SOLUTION_VALUES, saved["values"], saved["probes"])
    if not _close(problem, solution, saved["solution"], np.abs(saved["solution"]).max(axis=0)):
        raise different_model(origin, "its net has another activation or transform")


def as_saved(problem: Problem, arrays: Arrays) -> tuple[Problem, str | None]:
    """The problem at the saved points, and how it differs from the saved one, if it does."""
    saved, joint = under("model", arrays), problem.joint
    if len(saved["counts"]) != len(joint.data.bcs):
        return problem, f"it has {len(saved['counts'])} conditions, not {len(joint.data.bcs)}"
    if not _same(problem, _data(joint), under("data", saved)):
        return problem, "it has other observations, or another noise"
    if not _same(problem, _limits(joint), under("limits", saved)):
        return problem, "a parameter has other bounds or another prior"
    problem = _moved(problem, saved["points"], saved["counts"], arrays)
    if problem.residuals.size != len(saved["residuals"]):
        return problem, "it has other equations, conditions or penalties"
    r = problem.residuals(saved["values"])
    for block, size in zip(problem.blocks, saved["sizes"]):
        if not _close(problem, r[block.rows], saved["residuals"][block.rows], size):
            return problem, f"its {block.name} is not the same"
    return problem, None


def different_model(origin: PathLike, difference: str) -> ValueError:
    return ValueError(
        f"{origin} comes from a different model: {difference}. Build the model with the same "
        "code and data as before, and seed any random numbers that go into it."
    )


def _structure(problem: Problem) -> str:
    layout = problem.layout
    owners = dict.fromkeys(part.owner for part in layout.parts)
    shapes = {o: " ".join("{}x{}".format(*part.shape) for part in layout.owned(o)) for o in owners}
    if frozen := problem.joint.frozen:
        shapes["frozen"] = " ".join("x".join(map(str, value.shape)) for _, value in frozen)
    return ", ".join(f"{o} ({shape})" for o, shape in shapes.items()) + f" in {layout.dtype.name}"


def _fields(item: Any, without: str) -> Arrays:
    return {f.name: getattr(item, f.name) for f in fields(item) if f.name != without}


def _moved(problem: Problem, points: Array, counts: Any, arrays: Arrays) -> Problem:
    """The problem at these points, and with the saved frozen weights."""
    joint, frozen = problem.joint, frozen_values(arrays)
    now = [problem.residuals.points, joint.data.num_bcs, *(value for _, value in joint.frozen)]
    if all(map(np.array_equal, now, [points, counts, *frozen])):
        return problem
    return Problem(Layout(joint.at_points(points, counts).with_frozen(frozen)))


def _close(problem: Problem, now: Array, saved: Array, size: Any) -> bool:
    """Equal but for the rounding of another machine."""
    slack = size * max(1e-7, 1e4 * problem.epsilon)
    return now.shape == saved.shape and np.allclose(now, saved, 0, slack, equal_nan=True)


def _same(problem: Problem, now: Arrays, saved: Arrays) -> bool:
    """Whether two sets of given numbers agree, against their spread and not their offset."""

    def agree(a: Array, b: Array) -> bool:
        spread = np.ptp(np.where(np.isfinite(b), b, 0.0), axis=0)
        return a.shape == b.shape and np.allclose(a, b, 8 * problem.epsilon, 1e-7 * spread)

    return now.keys() == saved.keys() and all(agree(now[name], saved[name]) for name in now)


def _data(joint: Joint) -> Arrays:
    """For each set of measurements, the points, the values and the noise: -1 unknown, 0 exact."""
    tables = {}
    for index, bc in enumerate(joint.data.bcs):
        if is_measured(bc):
            noise = getattr(bc, "noise", None)
            level = noise if isinstance(noise, np.ndarray) else -float(noise is not None)
            columns = np.broadcast_arrays(*bc.points.T, np.ravel(bc.values), level)
            tables[str(index)] = np.column_stack(columns).astype(np.float64)
    return tables


def _limits(joint: Joint) -> Arrays:
    """Each unknown's bounds, and three quantiles of any prior that the user gave it."""
    limits = {}
    for index, unknown in enumerate([*joint.parameters.values(), *joint.functions]):
        prior = getattr(unknown, "prior", None)
        bounds = [getattr(unknown, "lower", -np.inf), getattr(unknown, "upper", np.inf)]
        limits[str(index)] = np.array([[*bounds, *(prior.ppf([0.1, 0.5, 0.9]) if prior else [])]])
    return limits
