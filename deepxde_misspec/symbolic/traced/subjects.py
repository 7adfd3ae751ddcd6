"""The terms of such a problem that formulas are sought for."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ..._messages import Doubt
from ...backend.candidates import candidate_inputs
from ...backend.code import code_of, script_of
from ...backend.readings import written_equations
from ...backend.script import Script
from ...discretization.code import SOURCE
from ...estimation.result import parameter_values
from ...linalg.arrays import Array, rms
from ...posterior.sampled import Sampled
from ...posterior.samples import Samples
from ...problem.arguments import as_integer
from ...problem.forms import Correction, Inputs, Target
from ...warnings import SetupWarning
from ..search.target import FEWEST_POINTS
from ..subject import DRAWS, POINTS, Subject, mimicking
from ..written import Written, numbers_of

Holders = list[tuple[Sampled, str]]


def subjects(
    source: Sampled, target: Any, equation: int | None, inputs: Inputs | None, replace: Any
) -> tuple[list[Subject], list[str]]:
    """Those that the user's arguments mean, and what to say of any that have no shape."""
    found, notes = [], []
    for holders, place in _terms(source, target, equation, replace):
        if sum(len(run.inputs.reached(target=place)) for run, _ in holders) >= FEWEST_POINTS:
            found.append(_subject(holders, place, inputs, replace))
        else:
            notes.append(
                Doubt.of(
                    SetupWarning,
                    f"{holders[0][1]!r} is known at fewer than {FEWEST_POINTS} points, so it has "
                    "no formula. Read its values with `predict_discrepancy`.",
                )
            )
    if not found:
        raise ValueError(notes[0])
    return found, notes


def _terms(
    source: Sampled, target: Any, equation: int | None, replace: Any
) -> list[tuple[Holders, Target | None]]:
    every = dict.fromkeys(c.name for run in source.runs for c in run.space.unknowns.corrections)
    found = [source.holders(term) for term in (every if target is None and every else [target])]
    terms: list[tuple[Holders, Target | None]] = [
        ([holder for holder in holders if place in _targets(*holder)], place)
        for holders in found
        for place in dict.fromkeys(target for holder in holders for target in _targets(*holder))
    ]
    if not terms and (replace is not None or equation is not None):
        raise ValueError("`replace` and `equation` apply to a discrepancy, not to a Function.")
    if equation is not None:
        wanted = ("equation", as_integer("equation", equation))
        terms = [
            (holders, place) for holders, place in terms if wanted in _places(*holders[0], place)
        ]
        if not terms:
            names = [holders[0][1] for holders in found]
            raise ValueError(f"`equation` is {equation}, which no discrepancy of {names} corrects.")
    if replace is not None and len(terms) > 1:
        raise ValueError("`replace` stands in one equation; say which with `equation=`.")
    return terms or [(found[0], None)]


def _places(run: Sampled, name: str, target: Any) -> dict[Target, float]:
    return _shares(next(c for c in run.space.unknowns.corrections if c.name == name), target)


def _targets(run: Sampled, name: str) -> list[Target]:
    """One for each output of a discrepancy. A shared term goes by its first place."""
    return [
        place
        for c in run.space.unknowns.corrections
        if c.name == name
        for place in (list(_shares(c, c.targets[0]))[:1] if c.factors else c.targets)
    ]


def _shares(correction: Correction, target: Target) -> dict[Target, float]:
    if not correction.factors:
        return {target: 1.0}
    return {
        target: factor for target, factor in zip(correction.targets, correction.factors) if factor
    }


def _parameter_curves(source: Sampled, name: str, shares: dict[Target, float], x: Array) -> Array:
    """What each change of the parameters adds to the term, if it does nothing else."""
    space, centre, layout = source.space, source.draws.centre, source.space.layout
    without_prior = [n for n, p in space.unknowns.parameters.items() if p.prior is None]
    indices = [i for n in without_prior for i in range(layout.size)[layout.span(n)]]
    if not indices or any(kind != "equation" for kind, _ in shares):
        return np.zeros((0, len(x)))
    values = np.tile(centre, (2 * len(indices), 1))
    steps = 1e-3 * np.maximum(
        abs(centre[indices]), source.draws.moves_of(np.array(indices)).std(axis=0)
    )
    values[np.arange(len(values)), np.repeat(indices, 2)] += np.outer(steps, [1, -1]).ravel()
    found = np.concatenate(
        [c for _, c in space.evaluator.chunks(SOURCE, lambda r: values[r], len(values), x)]
    )
    pattern = np.array([shares.get(("equation", i), 0.0) for i in range(found.shape[2])])
    return mimicking(found[::2] - found[1::2], pattern)


def _subject(
    holders: Holders, target: Target | None, inputs: Inputs | None, replace: Any
) -> Subject:
    count = max(POINTS // len(holders), FEWEST_POINTS)
    parts = [_in_one_run(run, name, target, inputs, replace, count) for run, name in holders]
    if any(list(part.columns) != list(parts[0].columns) for part in parts):
        raise ValueError(
            f"The experiments give {parts[0].name!r} different inputs, so it has no one formula. "
            "Give `inputs`, or choose one run's term with `target=`."
        )
    first = parts[0]
    columns = {
        name: np.concatenate([part.columns[name] for part in parts]) for name in first.columns
    }
    effects = list(first.written.effects(list(columns.values())).values())
    band = Samples(np.concatenate([part.band.draws for part in parts], axis=1))
    return dataclasses.replace(
        first,
        runs={place: run for part in parts for place, run in part.runs.items()},
        columns=columns,
        band=band,
        ranges={
            name: (min(p.ranges[name][0] for p in parts), max(p.ranges[name][1] for p in parts))
            for name in columns
        },
        size=max(part.size for part in parts),
        free=first.free if len(parts) == 1 else np.reshape(effects, (-1, len(band.mean))),
    )


def _without_idle_coordinates(script: Script, name: str) -> Inputs | None:
    """`check` offers a term the coordinates too. Formulas get them only if it took them."""
    for correction in script.corrections:
        if (
            correction.name == name
            and correction.auto
            and set(correction.input_names) & set(script.coordinates)
        ):
            return None if correction.of_coordinates else candidate_inputs(script)[0]
    return None


def _in_one_run(
    source: Sampled, name: str, target: Target | None, inputs: Any, replace: Any, count: int
) -> Subject:
    space, x = source.space, source.inputs.reached(count, target)
    inputs = inputs or _without_idle_coordinates(script_of(space), name)
    names = source.inputs.names(name) if inputs is None else space.evaluator.names_of(inputs, x)
    if target is None:
        band, columns, size = source.at(("output", name), x, DRAWS), source.inputs.at(name, x), 0.0
        shares, free = {}, np.zeros((0, len(x)))
        if len(names) != columns.shape[1]:
            raise ValueError(
                f"`inputs` gives {len(names)} column(s); expected {columns.shape[1]}, one for each "
                f"argument of the Function {name!r}."
            )
    else:
        correction = space.code.stated(name)
        inputs, index = inputs or correction.inputs, correction.targets.index(target)
        wanted = [("output", name), *[("replaced", replace)] * bool(replace)]
        found = source.at(("joined", *wanted), x, DRAWS)
        columns = space.evaluator(("columns", inputs), source.draws.centre, x)
        band = found[:, [index]]
        shares = _shares(correction, target)
        band = (band + found[:, -1:] if replace else band) / shares[target]
        free = _parameter_curves(source, name, shares, x)
        concerned = [i for i, block in enumerate(space.blocks) if block.belongs_to(target)]
        size = source.fit.state.sizes[concerned].mean() / 4
    size, runs = max(size, rms(band.mean)), {source.place: inputs}
    written = _written(source, names, target and inputs, replace, shares)
    function = next((f for f in space.unknowns.functions if f.name == name), None)
    bounds = (function.lower, function.upper) if function else (-np.inf, np.inf)
    table = dict(zip(names, columns.T))
    x = source.inputs.covered(target)
    seen = (
        source.inputs.at(name, x)
        if target is None
        else space.evaluator(("columns", inputs), source.draws.centre, x)
    )
    seen = np.where(abs(seen) < 1e-9 * np.ptp(seen, axis=0), 0.0, seen)  # zero but for rounding
    ranges = {
        name: (float(column.min()), float(column.max())) for name, column in zip(names, seen.T)
    }
    return Subject(
        name, target, runs, replace, table, band, size, shares, free, written, bounds, ranges
    )


def _written(
    run: Sampled,
    names: tuple[str, ...],
    inputs: Any,
    replace: Any,
    shares: Mapping[Target, float],
) -> Written:
    """Without `inputs`, for a Function."""
    space, script = run.space, script_of(run.space)
    readings = code_of(space).readings
    meanings = written_equations(script, readings.columns(inputs)) if inputs else []
    shared = {
        name: value
        for name, value in parameter_values(space, run.draws.centre).items()
        if run.run.owners[name] == name
    }
    return Written(
        written_equations(script, readings.equation()),
        script.coordinates,
        dict(zip(map(sympy.Symbol, names), meanings)),
        written_equations(script, readings.column(replace))[0] if replace else sympy.S.Zero,
        {index: share for (kind, index), share in shares.items() if kind == "equation"},
        numbers_of(shared),
        {
            name: script.parameters[name]
            for name, value in shared.items()
            if not value.shape
            and name not in names
            and getattr(script.parameters[name], "prior", None) is None
        },
        bool(script.data.outputs),
    )
