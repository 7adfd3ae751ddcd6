"""Test the fit of a spline or a net for a term that its equation lacks."""

from dataclasses import dataclass, replace

import numpy as np

from ..backend.candidates import candidate_inputs
from ..backend.script import Script
from ..discretization.base import Discretization, Run
from ..estimation.errors.models import Mixture
from ..estimation.errors.selection import mixture_of
from ..estimation.objective import Objective, State
from ..estimation.result import Fit
from ..estimation.terms.screening import Place
from ..estimation.terms.spline_screening import places_in, screened, spare_freedom
from ..problem.discrepancy import coordinate_inputs
from ..problem.forms import Inputs
from .outcome import Outcome, over_errors, over_runs
from .score import ScoreTest, Shaped


@dataclass(frozen=True)
class Offer:
    """What a term may depend on in one run: also the coordinates, and the model's own inputs."""

    inputs: Inputs
    names: tuple[str, ...]
    coordinates: tuple[int, ...]
    conditions: tuple[Place, ...]  # those that the model corrects

    @classmethod
    def of(cls, script: Script) -> "Offer":
        stated = [c.inputs for c in script.corrections if not (c.of_coordinates or c.auto)]
        inputs, names = candidate_inputs(script, coordinate_inputs(script.coordinates), *stated)
        coordinates = tuple(i for i, name in enumerate(names) if name in script.coordinates)
        conditions = tuple(Place((t,)) for t in script.targets if t[0] == "condition")
        return cls(inputs, names, coordinates, conditions)


def outcome_of(
    null: Fit, offers: list[Offer], rng: np.random.Generator, tolerance: float = 0.0
) -> Outcome:
    """The test of a fit under its own model of the errors. Exact data are met to `tolerance`."""
    if (mixture := mixture_of(null)) is not None:
        return tested_under(mixture, offers, rng)
    state = null.state if null.space.noisy else replace(null.state, tolerance=tolerance)
    return tested(null.space, state, offers, rng)


def tested(
    space: Discretization, state: State, offers: list[Offer], rng: np.random.Generator
) -> Outcome:
    objective, r = Objective(space, state), space.residuals(state.values)
    expected = objective.expected(state.z)
    linear = expected.linearise(state.z)
    shaped = [
        Shaped(b.rows, b.likelihood, r[b.rows] + b.values, level, expected.sigma[b.rows])
        for b, level in objective.shaped
        if not expected.whitening
    ]

    def among(runs: list[int]) -> ScoreTest:
        first, run = offers[runs[0]], space.runs[runs[0]]
        places = _places(run.space, state, run, first)
        inputs = {space.runs[index].name: offers[index].inputs for index in runs}
        screening = screened(expected, linear, state, inputs, places, first.coordinates)
        spare = spare_freedom(objective, linear, run.blocks if len(runs) == 1 else slice(None))
        return ScoreTest(screening, spare, shaped)

    return over_runs(among, [offer.names for offer in offers], rng)


def tested_under(mixture: Mixture, offers: list[Offer], rng: np.random.Generator) -> Outcome:
    models = mixture.models
    return over_errors(
        lambda i: tested(models[i].space, models[i].state, offers, rng),
        [model.log_weight for model in models],
    )


def _places(space: Discretization, state: State, run: Run, offer: Offer) -> dict[Place, float]:
    places = places_in(space, state.values[run.indices], range(space.problem.equation_count))
    share = 1 / (space.problem.equation_count + len(offer.conditions))
    rest = 1 - share * len(offer.conditions)
    return {p: rest * place for p, place in places.items()} | dict.fromkeys(offer.conditions, share)
