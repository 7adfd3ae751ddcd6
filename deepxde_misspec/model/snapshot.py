"""A fit as plain arrays, for files and for other processes, and the identity of its model."""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from .._archive import Arrays, PathLike, nested, under
from ..backend.code import for_script, script_of
from ..backend.script import Script
from ..discretization.base import Discretization, shared_values
from ..discretization.code import SOLUTION_VALUES
from ..discretization.collocation.refusal import NoSpline
from ..discretization.prior import Prior
from ..discretization.stack import Stack
from ..estimation.objective import State
from ..estimation.result import Fit, SolverState
from ..estimation.runs import run_homes
from ..linalg.arrays import Array
from ..networks.choice import rebuilt
from ..problem.likelihoods import NORMAL
from ..problem.loss_weights import switched_off
from ..problem.noise import Errors
from ..problem.observations import is_windowed
from ..problem.pde import is_measured
from .two_stage import pinned

_PROBES = 8  # points at which a saved model is compared with the present one

# The fields that have another name in the files.
_STORED_AS = {"penalty_scale": "slack", "inverse_length": "sharpness", "prior_stds": "amplitudes"}


def pack(
    space: Discretization, values: Array, fit: Fit | None = None, own: Array | None = None
) -> Arrays:
    """Values, a fit if there is one, and what tells their model from any other.

    If the fit was refined, `own` are the values of the user's own net. Without them, arbitrary
    ones serve to tell that net from another.
    """
    if isinstance(space, Stack):
        arrays: Arrays = {"runs": _sharing(space)}
        for index, (run, home) in enumerate(zip(space.runs, run_homes(space, fit))):
            arrays |= nested(f"run/{index}", _model(run.space, values[run.indices], home, None))
    else:
        arrays = _model(space, values, fit.home if fit else None, own)
    if fit is not None:
        solver = _fields(fit.solver, "shortfall", "home", "rivals")
        plain = {"steps": fit.steps, "stop": fit.stop, **solver, "spread": fit.spread}
        arrays |= nested("fit", plain | _fields(fit.state, "prior"))
        arrays |= nested("prior", _fields(fit.state.prior, "layout"))
    return arrays


def _model(
    space: Discretization, values: Array, home: Discretization | None, own: Array | None
) -> Arrays:
    script = script_of(space)
    # The terms of a residual cancel at a fit. Its response to a change of 10% shows their size.
    shaken = space.residuals(values * (1 + 0.1 * np.cos(np.arange(len(values)))))
    model = {
        **_networks(space, values),
        "points": script.data.train_x,
        "counts": np.array(script.data.num_bcs, int),
        "off": np.array(list(switched_off(script.data.bcs)), int),
        "residuals": space.residuals(values),
        "sizes": np.array([abs(np.nan_to_num(shaken[b.rows])).max() for b in space.blocks]),
        **nested("data", _data(script)),
        **nested("limits", _limits(script)),
    }
    arrays = nested("model", model)
    if home or not space.traits.in_weights:
        arrays |= nested("space", space.description())
    if home:
        own = 0.5 * np.cos(np.arange(home.layout.size) ** 2) if own is None else own
        arrays |= nested("net", _networks(home, own))
    return arrays


def _sharing(space: Discretization) -> str:
    """The names of the runs, and which unknowns and noise levels they share."""
    owners = {run.name: list(run.owners.values()) for run in space.runs}
    sets = [[space.blocks[index].name for index in pool] for pool in space.pools if pool[1:]]
    return json.dumps([owners, sets])


def _networks(space: Discretization, values: Array) -> Arrays:
    """The values, with what tells the networks that they are for."""
    probes = space.points[np.linspace(0, len(space.points) - 1, _PROBES).astype(int)]
    return {
        "structure": _structure(space),
        "values": values,
        **{f"frozen/{i}": value for i, (_, value) in enumerate(script_of(space).frozen)},
        "probes": probes,
        "solution": space.evaluator(SOLUTION_VALUES, values, probes),
    }


def unpack(home: Discretization, arrays: Arrays, origin: PathLike) -> Fit:
    """The fit, provided that it was made for this very model."""
    if isinstance(home, Stack) != ("runs" in arrays):
        raise different_model(origin, "one is of Experiments, and the other of a single model")
    if not isinstance(home, Stack):
        return saved_fit(home, _same_model(home, arrays, origin), arrays)
    if str(arrays["runs"]) != _sharing(home):
        raise different_model(origin, "its experiments have other names, or share other things")
    by_space = {run.space: under(f"run/{index}", arrays) for index, run in enumerate(home.runs)}
    fit = saved_fit(home, home.mapped(lambda one: _same_model(one, by_space[one], origin)), arrays)
    return (
        fit.with_solver(home=home) if any("net/values" in one for one in by_space.values()) else fit
    )


def _same_model(home: Discretization, arrays: Arrays, origin: PathLike) -> Discretization:
    if "model/off" not in arrays and switched_off(script_of(home).data.bcs):
        # The fits of earlier releases enforced every condition.
        home = for_script(home, script_of(home).without_conditions(()), home.trusted)
    space, difference = saved_space(home, arrays, origin)
    if space is not None:
        space, difference = as_saved(space, arrays)
    if space is None or difference:
        raise different_model(origin, str(difference))
    return space


def saved_space(
    home: Discretization, arrays: Arrays, origin: PathLike
) -> tuple[Discretization | None, str | None]:
    """The space of the saved values. Refuses those of other networks or other unknowns.

    If the user's net is the same but what refined it does not suit the problem, gives that reason.
    """
    description, refined = under("space", arrays), "net/values" in arrays
    if refined:
        _require_same_networks(home, under("net", arrays), origin)
    for_home = not refined and home.traits.in_weights  # the values claim to be its weights
    try:
        space = home if for_home or not description else rebuilt(home, description)
        _require_same_networks(space, under("model", arrays), origin)
    except (NoSpline, LookupError, ValueError) as error:
        reason = "its spline does not suit this geometry or equation"
        if refined:
            return None, reason
        if isinstance(error, ValueError):
            raise
        raise different_model(origin, reason) from error
    return space, None


def own_values(
    home: Discretization, space: Discretization | None, arrays: Arrays
) -> tuple[Array, list[Array]]:
    """The saved values of the user's own model, and its frozen weights."""
    saved = under("net", arrays) or under("model", arrays)
    if space is None or space is home or "net/values" in arrays:
        return saved["values"], _frozen(saved)
    return shared_values(space, saved["values"], home), _frozen(saved)


def saved_fit(home: Discretization, space: Discretization, arrays: Arrays) -> Fit:
    """The fit, for the space that `as_saved` gives."""
    stored = {name: np.asarray(array) for name, array in _by_field(arrays, "fit").items()}
    if len(stored.get("spread", ())) and not space.unknowns.pinned:  # the fit chose to pin them
        space = pinned(space)
    plain: Arrays = {name: array if array.ndim else array.item() for name, array in stored.items()}
    state, solver = (
        {f.name: plain.pop(f.name) for f in fields(kind) if f.name in plain}
        for kind in (State, SolverState)
    )
    if "net/values" in arrays:
        solver["home"] = _moved(
            home, script_of(home).data.train_x, script_of(home).data.num_bcs, under("net", arrays)
        )
    prior = Prior(space.layout, **_by_field(arrays, "prior"))
    return Fit(space, State(prior, **state), solver=SolverState(**solver), **plain)


def _frozen(saved: Arrays) -> list[Array]:
    """The saved weights that no optimiser moves."""
    frozen = under("frozen", saved)
    return [frozen[str(index)] for index in range(len(frozen))]


def _require_same_networks(space: Discretization, saved: Arrays, origin: PathLike) -> None:
    if str(saved["structure"]) != _structure(space):
        raise different_model(origin, f"it has {saved['structure']}, not {_structure(space)}")
    space = _moved(space, script_of(space).data.train_x, script_of(space).data.num_bcs, saved)
    solution = space.evaluator(SOLUTION_VALUES, saved["values"], saved["probes"])
    if not _close(space, solution, saved["solution"], np.abs(saved["solution"]).max(axis=0)):
        raise different_model(origin, "its net has another activation or transform")


def as_saved(space: Discretization, arrays: Arrays) -> tuple[Discretization, str | None]:
    """The problem at the saved points, and how it differs from the saved one, if it does."""
    saved, script = under("model", arrays), script_of(space)
    if len(saved["counts"]) != len(script.data.bcs):
        return space, f"it has {len(saved['counts'])} conditions, not {len(script.data.bcs)}"
    if list(saved.get("off", ())) != list(switched_off(script.data.bcs)):
        # Training goes through stages with other weights, and its files claim no fit.
        return space, "other conditions have a loss weight of zero" if "fit/z" in arrays else None
    if not _same(space, _data(script), under("data", saved)):
        return space, "it has other observations, or another noise"
    if not _same(space, _limits(script), under("limits", saved)):
        return space, "a parameter has other bounds or another prior"
    space = _moved(space, saved["points"], saved["counts"], saved)
    if space.size != len(saved["residuals"]):
        return space, "it has other equations, conditions or penalties"
    r = space.residuals(saved["values"])
    for block, size in zip(space.blocks, saved["sizes"]):
        if not _close(space, r[block.rows], saved["residuals"][block.rows], size):
            return space, f"its {block.name} is not the same"
    return space, None


def different_model(origin: PathLike, difference: str) -> ValueError:
    return ValueError(
        f"{origin} comes from a different model: {difference}. Build the model with the same "
        "code and data as before, and seed any random numbers that go into it."
    )


def _structure(space: Discretization) -> str:
    layout = space.layout
    owners = dict.fromkeys(part.owner for part in layout.parts)
    shapes = {o: " ".join("{}x{}".format(*part.shape) for part in layout.owned(o)) for o in owners}
    if frozen := script_of(space).frozen:
        shapes["frozen"] = " ".join("x".join(map(str, value.shape)) for _, value in frozen)
    return (
        ", ".join(f"{o} ({shape})" for o, shape in shapes.items())
        + f" in {np.dtype(layout.real).name}"
    )


def _fields(item: Any, *without: str) -> Arrays:
    names = (f.name for f in fields(item) if f.name not in without)
    return {_STORED_AS.get(name, name): getattr(item, name) for name in names}


def _by_field(arrays: Arrays, group: str) -> Arrays:
    names = {stored: name for name, stored in _STORED_AS.items()}
    return {names.get(name, name): array for name, array in under(group, arrays).items()}


def _moved(space: Discretization, points: Array, counts: Any, saved: Arrays) -> Discretization:
    """The problem at these points, and with the saved frozen weights."""
    script, frozen = script_of(space), _frozen(saved)
    now = [script.data.train_x, script.data.num_bcs, *(value for _, value in script.frozen)]
    if all(map(np.array_equal, now, [points, counts, *frozen])):
        return space
    return for_script(space, script.at_points(points, counts).with_frozen(frozen))


def _close(space: Discretization, now: Array, saved: Array, size: Any) -> bool:
    """Equal but for the rounding of another machine."""
    penalty_scale = size * max(1e-7, 1e4 * space.epsilon)
    return now.shape == saved.shape and np.allclose(now, saved, 0, penalty_scale, equal_nan=True)


def _same(space: Discretization, now: Arrays, saved: Arrays) -> bool:
    """Whether two sets of given numbers agree, against their spread and not their offset."""

    def agree(a: Array, b: Array) -> bool:
        spread = np.ptp(np.where(np.isfinite(b), b, 0.0), axis=0)
        return a.shape == b.shape and np.allclose(a, b, 8 * space.epsilon, 1e-7 * spread)

    return now.keys() == saved.keys() and all(agree(now[name], saved[name]) for name in now)


def _data(script: Script) -> Arrays:
    """For each set of measurements, the points, the values and the noise: -1 unknown, 0 exact."""
    tables, levels = {}, []
    for index, bc in enumerate(script.data.bcs):
        if is_measured(bc):
            noise = getattr(bc, "noise", None)
            level = noise if isinstance(noise, np.ndarray) else -float(noise is not None)
            columns = np.broadcast_arrays(*bc.points.T, np.ravel(bc.values), level)
            columns = (*columns, bc.window) if is_windowed(bc) else columns
            errors, name = getattr(bc, "errors", Errors()), str(index)
            levels.append(errors.shared)
            if errors.likelihood is not NORMAL:
                name += f" {errors.likelihood.kind}"
            if errors.correlated:
                name += f" correlated {errors.correlated}" + " or forced" * errors.dynamics
            if errors.shared is not None and errors.shared in levels[:-1]:
                name += f" like {levels.index(errors.shared)}"
            tables[name] = np.column_stack(columns).astype(np.float64)
    if script.forced_equations:
        tables["process noise"] = np.array([script.forced_equations], np.float64)
    return tables


def _limits(script: Script) -> Arrays:
    """Each unknown's bounds, and three quantiles of any prior that the user gave it."""
    limits = {}
    for index, unknown in enumerate([*script.parameters.values(), *script.functions]):
        prior = getattr(unknown, "prior", None)
        bounds = [getattr(unknown, "lower", -np.inf), getattr(unknown, "upper", np.inf)]
        limits[str(index)] = np.array([[*bounds, *(prior.ppf([0.1, 0.5, 0.9]) if prior else [])]])
    return limits
