"""What formulas are sought for: one output of a discrepancy, or a Function."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._messages import Doubt
from ..linalg.arrays import Array, rms
from ..posterior.sampled import Sampled
from ..posterior.samples import Samples
from ..problem.arguments import as_integer
from ..problem.discrepancy import Inputs, Target
from ..warnings import SetupWarning
from .search.target import FEWEST_POINTS

_POINTS = 200
_DRAWS = 200
Holders = list[tuple[Sampled, str]]


@dataclass(frozen=True, eq=False)
class Subject:
    """The terms of several runs that have one name are one subject."""

    name: str
    target: Target | None  # None for a Function
    runs: dict[int, Inputs | None]  # the inputs in each run that has it, by that run's place
    replaces: Any
    columns: dict[str, Array]  # the inputs, where the data reach
    band: Samples  # the term there
    size: float  # how large a term could plausibly be

    @property
    def equation(self) -> int | None:
        return self.target[1] if self.target and self.target[0] == "equation" else None


def subjects(
    source: Sampled, target: Any, equation: int | None, inputs: Inputs | None, replace: Any
) -> tuple[list[Subject], list[str]]:
    """Those that the user's arguments mean, and what to say of any that have no shape."""
    found, notes = [], []
    for holders, own in _terms(source, target, equation, replace):
        if sum(len(run.inputs.reached(target=own)) for run, _ in holders) >= FEWEST_POINTS:
            found.append(_subject(holders, own, inputs, replace))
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
    every = dict.fromkeys(c.name for run in source.runs for c in run.space.joint.corrections)
    found = [source.holders(own) for own in (every if target is None and every else [target])]
    terms: list[tuple[Holders, Target | None]] = [
        ([holder for holder in holders if own in _targets(*holder)], own)
        for holders in found
        for own in dict.fromkeys(own for holder in holders for own in _targets(*holder))
    ]
    if not terms and (replace is not None or equation is not None):
        raise ValueError("`replace` and `equation` apply to a discrepancy, not to a Function.")
    if equation is not None:
        terms = [own for own in terms if own[1] == ("equation", as_integer("equation", equation))]
        if not terms:
            names = [holders[0][1] for holders in found]
            raise ValueError(f"`equation` is {equation}, which no discrepancy of {names} corrects.")
    if replace is not None and len(terms) > 1:
        raise ValueError("`replace` stands in one equation; say which with `equation=`.")
    return terms or [(found[0], None)]


def _targets(run: Sampled, name: str) -> list[Target]:
    return [own for c in run.space.joint.corrections if c.name == name for own in c.targets]


def _subject(
    holders: Holders, target: Target | None, inputs: Inputs | None, replace: Any
) -> Subject:
    count = max(_POINTS // len(holders), FEWEST_POINTS)
    parts = [_in_one_run(run, name, target, inputs, replace, count) for run, name in holders]
    if any(list(part.columns) != list(parts[0].columns) for part in parts):
        raise ValueError(
            f"The experiments give {parts[0].name!r} different inputs, so it has no one formula. "
            "Give `inputs`, or choose one run's term with `target=`."
        )
    return Subject(
        parts[0].name,
        target,
        {place: own for part in parts for place, own in part.runs.items()},
        replace,
        {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns},
        Samples(np.concatenate([part.band.draws for part in parts], axis=1)),
        max(part.size for part in parts),
    )


def _in_one_run(
    source: Sampled, name: str, target: Target | None, inputs: Any, replace: Any, count: int
) -> Subject:
    space, x = source.space, source.inputs.reached(count, target)
    names = source.inputs.names(name) if inputs is None else space.evaluator.names_of(inputs, x)
    if target is None:
        band, columns, size = source.at(("output", name), x, _DRAWS), source.inputs.at(name, x), 0.0
        if len(names) != columns.shape[1]:
            raise ValueError(
                f"`inputs` gives {len(names)} column(s); expected {columns.shape[1]}, one for each "
                f"argument of the Function {name!r}."
            )
    else:
        correction = next(c for c in space.joint.corrections if c.name == name)
        inputs, index = inputs or correction.inputs, correction.targets.index(target)
        wanted = [("columns", inputs), ("output", name), *[("replaced", replace)] * bool(replace)]
        found = source.at(("joined", *wanted), x, _DRAWS)
        columns, band = found.mean[:, : len(names)], found[:, [len(names) + index]]
        band = band + found[:, -1:] if replace else band
        own = [i for i, block in enumerate(space.blocks) if block.belongs_to(target)]
        size = source.fit.state.sizes[own].mean() / 4
    size, runs = max(size, rms(band.mean)), {source.place: inputs}
    return Subject(name, target, runs, replace, dict(zip(names, columns.T)), band, size)
