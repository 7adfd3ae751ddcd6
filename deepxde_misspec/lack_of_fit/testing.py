"""Test a fit of the equation as written for a missing term, in all runs and in each alone."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ..backend.candidates import candidate_inputs
from ..backend.joint import Joint
from ..discretization.base import Discretization, Run
from ..estimation.errors.models import ErrorModel, Mixture
from ..estimation.errors.selection import mixture_of
from ..estimation.objective import Objective, State
from ..estimation.result import Fit
from ..estimation.terms.screening import Place, Screening, places_in, summed
from ..problem.discrepancy import Inputs, coordinate_inputs
from .score import LEAST_P, ScoreTest

LEVEL = 0.05
_MODELS = 6  # of the errors, over which a p-value is averaged


@dataclass(frozen=True)
class Offer:
    """What a term may depend on in one run: also the coordinates, and the model's own inputs."""

    inputs: Inputs
    names: tuple[str, ...]
    coordinates: tuple[int, ...]
    conditions: tuple[Place, ...]  # those that the model corrects

    @classmethod
    def of(cls, joint: Joint) -> "Offer":
        own = [c.inputs for c in joint.corrections if not (c.of_coordinates or c.auto)]
        inputs, names = candidate_inputs(joint, coordinate_inputs(joint.coordinates), *own)
        coordinates = tuple(i for i, name in enumerate(names) if name in joint.coordinates)
        conditions = tuple(Place((t,)) for t in joint.targets if t[0] == "condition")
        return cls(inputs, names, coordinates, conditions)


@dataclass(frozen=True)
class Outcome:
    p: float
    by_run: list[float]  # the p-value of a term in each run alone
    suspect: int  # the run in which such a term would explain most
    places: dict[Place, float]  # the log odds of each, there; the greatest first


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
    """Half of the level goes to a term that all runs lack, and half to one in any run alone."""
    objective = Objective(space, state)
    linear = objective.expected(state.z).linearise(state.z)

    def among(runs: list[int]) -> tuple[ScoreTest, Screening]:
        first, run = offers[runs[0]], space.runs[runs[0]]
        places = _places(run.space, state, run, first)
        inputs = {space.runs[index].name: offers[index].inputs for index in runs}
        screening = Screening(objective, state, inputs, places, first.coordinates, linear)
        return ScoreTest(
            screening, objective, state.z, run.blocks if len(runs) == 1 else slice(None)
        ), screening

    alone = [among([index]) for index in range(len(offers))]
    by_run = [test.p_value(rng) for test, _ in alone]
    suspect = int(np.argmax([test.statistic for test, _ in alone]))
    test, screening = alone[suspect]
    places = summed(screening.candidates, screening.log_odds(test.spare), lambda c: c.place)
    if len(offers) == 1:
        return Outcome(by_run[0], by_run, 0, places)
    alike = [i for i, offer in enumerate(offers) if offer.names == offers[suspect].names]
    common = among(alike)[0].p_value(rng)
    return Outcome(min(2 * common, 2 * len(alone) * min(by_run), 1.0), by_run, suspect, places)


def tested_under(mixture: Mixture, offers: list[Offer], rng: np.random.Generator) -> Outcome:
    """The p-value is averaged over the error models that the equation as written leaves open.

    Those take a missing term for an error. So the Bayes factor of the plainest model counts too,
    which may have next to no weight without the term.
    """
    plainest, outcomes = mixture.models[0], dict[int, Outcome]()

    def outcome(model: ErrorModel) -> Outcome:
        if id(model) not in outcomes:
            outcomes[id(model)] = tested(model.space, model.state, offers, rng)
        return outcomes[id(model)]

    if (bound := markov_bound(plainest, outcome(plainest))) <= LEAST_P:
        return replace(outcome(plainest), p=LEAST_P)
    found, counts = zip(*((outcome(model), n) for model, n in mixture.allotted(_MODELS)))
    p = min(float(np.average([own.p for own in found], weights=counts)), bound)
    by_run = np.average([own.by_run for own in found], 0, counts).tolist()
    return replace(found[int(np.argmax(counts))], p=p, by_run=by_run)


def markov_bound(model: ErrorModel, outcome: Outcome) -> float:
    """A Bayes factor has a mean of one under the null, so its reciprocal is a p-value."""
    odds = logsumexp([-np.inf, *outcome.places.values()]) - np.log(len(outcome.by_run))
    return float(np.exp(-max(model.log_weight + odds, 0.0)))


def _places(space: Discretization, state: State, run: Run, offer: Offer) -> dict[Place, float]:
    places = places_in(space, state.values[run.indices], range(space.joint.equation_count))
    share = 1 / (space.joint.equation_count + len(offer.conditions))
    rest = 1 - share * len(offer.conditions)
    return {p: rest * own for p, own in places.items()} | dict.fromkeys(offer.conditions, share)
