"""Find the equations that lack a term, and the inputs that it takes.

All candidates are screened about a solution that follows the data. The best is fitted, and they are
screened again about that fit, until the best stays the best.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ..._deadline import out_of_time
from ...backend.basis import BasisTerm, first_pieces
from ...backend.joint import Joint
from ...discretization.base import Discretization
from ...problem.discrepancy import Correction
from ..errors.models import allows_forces
from ..objective import Objective, State
from ..result import Fit, Location
from .growth import restated
from .screening import Place, Screening, places_in, spare_freedom, summed

log = logging.getLogger(__name__)

_FITS = 3
_LONG = 2000  # rows


@dataclass(frozen=True)
class Verdict:
    """What one screening says."""

    place: Place
    inputs: tuple[int, ...]
    location: Location


class Search:
    """For one term, which each run's `corrections` state with all its equations and inputs."""

    def __init__(self, corrections: dict[str, Correction], coordinates: Sequence[int] = ()) -> None:
        self.corrections, self.coordinates = corrections, coordinates
        self.first = next(iter(corrections.values()))

    def located(
        self, start: Fit, fitted: Callable[[Discretization, Fit], Fit], fits: int = _FITS
    ) -> Fit:
        """`start` is a fit without the term, and `fitted(space, near)` fits another space."""
        verdict, near = self._screened(start.space, start.state), start
        found: dict[Any, tuple[Fit, Verdict]] = {}
        while (key := (verdict.place, verdict.inputs)) not in found and len(found) < fits:
            log.info("trying a term in %s of the inputs %s", verdict.place.targets, verdict.inputs)
            try:
                fit = fitted(self._with_term(start.space, verdict), near)
            except FloatingPointError:
                if not found:
                    raise
                break
            if fits > 1 and not out_of_time():
                with suppress(FloatingPointError):
                    verdict = self._screened(*self._without_term(fit))
            found[key] = fit, verdict
        # Where the screenings disagree, the evidence of the whole fits decides.
        costs = {
            key: fit.negative_log_evidence + 1e9 * bool(fit.state.penalty_scale)
            for key, (fit, _) in found.items()
        }
        stable = [
            k
            for k, (_, v) in found.items()
            if (v.place, v.inputs) == k and costs[k] < min(costs.values()) + 10
        ]
        fit, verdict = found[best := min(stable or costs, key=costs.__getitem__)]
        if verdict.place == best[0]:
            return replace(fit, location=verdict.location)
        chances = dict.fromkeys(
            (key[0].equations for key in sorted(costs, key=costs.__getitem__)), 0.0
        )
        for key, chance in zip(costs, softmax(-np.array(list(costs.values())))):
            chances[key[0].equations] += float(chance)
        names = self.first.input_names
        return replace(fit, location=Location(chances, {names[i]: 1.0 for i in best[1]}))

    def _screened(self, space: Discretization, state: State) -> Verdict:
        # The term must explain what a random force did, unless the user has stated one.
        own = space.mapped(lambda one: one.with_forces(one.joint.forced_equations))
        objective = Objective(own, replace(state, penalty_scale=0.0))
        places = places_in(
            own.runs[0].space,
            state.values[own.runs[0].indices],
            [index for _, index in self.first.targets],
        )
        if self.first.factors:  # the user has said where it is
            places = {Place(self.first.targets, self.first.factors): 1.0}
        inputs = {name: correction.inputs for name, correction in self.corrections.items()}
        screening = Screening(objective, state, inputs, places, self.coordinates)
        if not screening.candidates:
            place = next(iter(places))
            return Verdict(place, (), Location({place.equations: 1.0}, {}))
        odds = screening.log_odds(spare_freedom(objective, screening.linear))
        by_place = summed(screening.candidates, odds, lambda candidate: candidate.place)
        place, total = next(iter(by_place)), np.logaddexp(0.0, logsumexp(odds))
        by_inputs = summed(
            screening.candidates, odds, lambda c: c.inputs if c.place == place else None
        )
        sets = {
            key: np.exp(own - by_place[place]) for key, own in by_inputs.items() if key is not None
        }
        chances = [
            sum(p for key, p in sets.items() if i in key)
            for i in range(len(self.first.input_names))
        ]
        chosen = next((key for key in sets if key), ())
        equations = {p.equations: own - total for p, own in by_place.items()} | {(): -total}
        location = Location(
            {
                key: float(np.exp(own))
                for key, own in sorted(equations.items(), key=lambda i: -i[1])
            },
            dict(sorted(zip(self.first.input_names, map(float, chances)), key=lambda i: -i[1])),
        )
        return Verdict(place, chosen, location)

    def _with_term(self, written: Discretization, verdict: Verdict) -> Discretization:
        of_coordinates = bool(verdict.inputs) and set(verdict.inputs) <= set(self.coordinates)
        # On a long record a random force, where one is allowed, takes up what a coarse basis
        # misses. It also keeps the fit nearly linear in the term.
        forced = (
            written.size > _LONG
            and allows_forces(written)
            and any(b.forced for b in written.blocks)
        )
        term = BasisTerm(
            len(self.first.input_names), first_pieces(verdict.inputs, 1, of_coordinates, forced)
        )
        shares = dict(zip(verdict.place.targets, verdict.place.factors))
        factors = tuple(shares.get(target, 0.0) for target in self.first.targets)
        stated = {run.space: self.corrections[run.name] for run in written.runs}

        def changed(own: Any) -> Discretization:
            new = replace(stated[own], term=term, factors=factors, of_coordinates=of_coordinates)
            space = own.for_joint(own.joint.with_corrections([new, *own.joint.corrections]))
            return space if forced else space.with_forces(own.joint.forced_equations)

        return written.mapped(changed)

    def _without_term(self, fit: Fit) -> tuple[Discretization, State]:
        return restated(
            fit.space, fit.state, lambda own: without(own.joint, self.first.name), set()
        )


def without(joint: Joint, name: str) -> Joint:
    return joint.with_corrections(c for c in joint.corrections if c.name != name)


def open_corrections(space: Discretization) -> dict[str, Correction]:
    """Each run's `Discrepancy("auto")`, by the run's name; none if the problem has none."""
    found = {run.name: [c for c in run.space.joint.corrections if c.auto] for run in space.runs}
    free = {part.owner for part in space.layout.free}
    open_ones = [
        c
        for c in space.joint.corrections
        if c.auto and c.name in free and not isinstance(c.term, BasisTerm)
    ]
    if not open_ones:
        return {}
    if len(open_ones) > 1 or not all(found.values()):
        raise NotImplementedError(
            "A problem can have one Discrepancy('auto'). Give all experiments the same object, and "
            "state the `inputs` of any other."
        )
    return {name: own[0] for name, own in found.items()}
