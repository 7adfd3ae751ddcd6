"""Find the equations that lack a term, and the inputs that it takes, on a spline."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ...discretization.base import Discretization
from ...problem.basis import first_pieces
from ...problem.forms import Correction, Expansion
from ..errors.models import allows_forces
from ..objective import Objective, State
from ..result import Fit
from .growth import restated
from .screening import FITS, Place, Verdict, located
from .spline_screening import places_in, screened, spare_freedom

_LONG = 2000  # rows


class Search:
    """For one term, which each run's `corrections` state with all its equations and inputs."""

    def __init__(self, corrections: dict[str, Correction], coordinates: Sequence[int] = ()) -> None:
        self.corrections, self.coordinates = corrections, coordinates
        self.first = next(iter(corrections.values()))

    def located(
        self, start: Fit, fitted: Callable[[Discretization, Fit], Fit], fits: int = FITS
    ) -> Fit:
        """`start` is a fit without the term, and `fitted(space, near)` fits another space."""
        fit, location = located(
            self._screened(start.space, start.state),
            lambda verdict: fitted(self._with_term(start.space, verdict), start),
            lambda trial: self._screened(*self._without_term(trial)),
            lambda trial: trial.negative_log_evidence + 1e9 * bool(trial.state.penalty_scale),
            self.first.input_names,
            fits,
        )
        return replace(fit, location=location)

    def _screened(self, space: Discretization, state: State) -> Verdict:
        # The term must explain what a random force did, unless the user has stated one.
        forced = space.mapped(lambda one: one.with_forces(one.problem.forced_equations))
        objective = Objective(forced, replace(state, penalty_scale=0.0))
        places = places_in(
            forced.runs[0].space,
            state.values[forced.runs[0].indices],
            [index for _, index in self.first.targets],
        )
        if self.first.factors:  # the user has said where it is
            places = {Place(self.first.targets, self.first.factors): 1.0}
        inputs = {name: correction.inputs for name, correction in self.corrections.items()}
        expected = objective.expected(state.z)
        linear = expected.linearise(state.z)
        screening = screened(expected, linear, state, inputs, places, self.coordinates)
        return screening.verdict(spare_freedom(objective, linear), self.first.input_names)

    def _with_term(self, written: Discretization, verdict: Verdict) -> Discretization:
        of_coordinates = bool(verdict.inputs) and set(verdict.inputs) <= set(self.coordinates)
        # On a long record a random force, where one is allowed, takes up what a coarse basis
        # misses. It also keeps the fit nearly linear in the term.
        forced = (
            written.size > _LONG
            and allows_forces(written)
            and any(b.forced for b in written.blocks)
        )
        term = Expansion(
            len(self.first.input_names),
            tuple(first_pieces(verdict.inputs, 1, of_coordinates, forced)),
        )
        shares = dict(zip(verdict.place.targets, verdict.place.factors))
        factors = tuple(shares.get(target, 0.0) for target in self.first.targets)
        stated = {run.space: self.corrections[run.name] for run in written.runs}

        def changed(part: Any) -> Discretization:
            new = replace(stated[part], term=term, factors=factors, of_coordinates=of_coordinates)
            space = part.for_problem(
                part.problem.with_corrections([new, *part.problem.corrections])
            )
            return space if forced else space.with_forces(part.problem.forced_equations)

        return written.mapped(changed)

    def _without_term(self, fit: Fit) -> tuple[Discretization, State]:
        return restated(
            fit.space, fit.state, lambda part: part.problem.without(self.first.name), set()
        )


def open_corrections(space: Discretization) -> dict[str, Correction]:
    """Each run's `Discrepancy("auto")`, by the run's name; none if the problem has none."""
    found = {run.name: [c for c in run.space.unknowns.corrections if c.auto] for run in space.runs}
    free = {part.owner for part in space.layout.free}
    open_ones = [
        c
        for c in space.unknowns.corrections
        if c.auto and c.name in free and not isinstance(c.term, Expansion)
    ]
    if not open_ones:
        return {}
    if len(open_ones) > 1 or not all(found.values()):
        raise NotImplementedError(
            "A problem can have one Discrepancy('auto'). Give all experiments the same object, and "
            "state the `inputs` of any other."
        )
    return {run.name: run.space.code.stated(found[run.name][0].name) for run in space.runs}
