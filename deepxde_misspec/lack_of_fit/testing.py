"""Test a fit of the equation as written for a missing term, in all runs and in each alone."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..backend.candidates import candidate_inputs
from ..backend.joint import Joint
from ..discretization.base import Run, Space
from ..estimation.errors.models import Mixture
from ..estimation.objective import Objective, State
from ..estimation.terms.screening import Place, Screening, places_in, spare_freedom, summed
from ..problem.discrepancy import Inputs, coordinate_inputs
from .score import LEAST_P, ScoreTest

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


def tested(space: Space, state: State, offers: list[Offer], rng: np.random.Generator) -> Outcome:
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

    Those take a missing term for an error. So the Bayes factor counts too, over all error models:
    Markov's inequality makes its reciprocal a p-value.
    """
    found = [(tested(m.space, m.state, offers, rng), n) for m, n in mixture.allotted(_MODELS)]
    p = sum(own.p * count for own, count in found) / _MODELS
    by_run = np.average([own.by_run for own, _ in found], 0, [count for _, count in found])
    best, factors = max(found, key=lambda pair: pair[1])[0], []
    # The plainest model of each family, which may have next to no weight without the term.
    for model in {m.family: m for m in reversed(mixture.models)}.values() if p > LEAST_P else ():
        if model.weight < 1 / _MODELS:
            own = _odds(model.space, model.state, offers, best.suspect)
            factors.append(model.log_weight + logsumexp(list(own.values()) or [-np.inf]))
    bound = float(np.exp(-max(logsumexp(factors or [0.0]), 0.0)))
    return Outcome(max(min(p, bound), LEAST_P), by_run.tolist(), best.suspect, best.places)


def _odds(space: Space, state: State, offers: list[Offer], suspect: int) -> dict[Place, float]:
    objective, run, offer = Objective(space, state), space.runs[suspect], offers[suspect]
    inputs = {r.name: own.inputs for r, own in zip(space.runs, offers) if own.names == offer.names}
    screening = Screening(
        objective, state, inputs, _places(run.space, state, run, offer), offer.coordinates
    )
    spare = spare_freedom(objective, screening.linear)
    return summed(screening.candidates, screening.log_odds(spare), lambda c: c.place)


def _places(space: Space, state: State, run: Run, offer: Offer) -> dict[Place, float]:
    places = places_in(space, state.values[run.indices], range(space.joint.equation_count))
    share = 1 / (space.joint.equation_count + len(offer.conditions))
    rest = 1 - share * len(offer.conditions)
    return {p: rest * own for p, own in places.items()} | dict.fromkeys(offer.conditions, share)
