"""`check`, on a spline or a net."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..diagnostics.dependence import seems_serial
from ..diagnostics.identifiability import bound_doubts
from ..diagnostics.outliers import outlier_doubts
from ..diagnostics.report import (
    misfit_doubts,
    off_point_doubts,
    representation_doubts,
    rival_doubts,
)
from ..diagnostics.statement import setup_doubts
from ..discretization.code import DISCREPANCY
from ..estimation.errors.models import INDEPENDENT, is_open, weighed
from ..estimation.residual_tests import beyond_noise, constraint_violations
from ..estimation.result import Fit, OnStep, chi_squared, misfits, parameter_values
from ..estimation.summary import place_name
from ..linalg.arrays import Array
from ..model.fitter import Fitter
from ..posterior.gaussian.laplace import linearised_posterior
from ..posterior.posterior import sampled_of
from ..posterior.samples import Samples
from ..problem.forms import Target
from ..problem.formulation import Formulation
from .hypotheses import Comparison, Hypotheses
from .outcome import LEVEL, markov_bound
from .testing import tested_under
from .verdict import (
    CAUSES,
    ENOUGH_FOR_A_PATTERN,
    NO_MINIMUM,
    NO_PATTERN,
    NO_SMOOTH_TERM,
    NO_TIME,
    NOT_EVEN_FREE,
    Check,
    dependence_doubt,
    inconclusive,
    with_blame,
)

_DRAWS = 200  # of the discrepancy that a `Check` holds


def examined(fitter: Fitter, seed: int, on_step: OnStep) -> tuple[Check, Comparison]:
    """The verdict, with the fits behind it. Its notes that are warnings are not announced."""
    rng = np.random.default_rng(seed)
    hypotheses = Hypotheses(fitter, rng, on_step)
    found = hypotheses.compared()
    null, corrected, p = found.null, found.corrected, found.p
    written, run = null.space, null.space.runs[found.outcome.suspect]
    problem = run.space.problem
    with corrected.space.threads():
        failure = _failure(null, corrected, p)
        chances = _chances(found)
        targets = (
            next(iter(chances))
            if corrected.location or len(chances) > 1 and not written.traits.penalises
            else ()
        )
        target, points, s = _largest_fault(corrected, found.outcome.suspect, seed, targets)
        rejected = bool(p < LEVEL) and failure is None
        dependent = _dependence_doubts(found, hypotheses, rng) if rejected else []
    doubts = setup_doubts(written, null.state) + ([] if rejected else outlier_doubts(null))
    # The parameters of a rejected equation are not worth a warning.
    doubts += dependent if rejected else bound_doubts(null) + rival_doubts(null)
    if failure is not None:
        doubts.append(inconclusive(failure))
    parameters = parameter_values(written, null.state.values)
    verdict = Check(
        p_value=p if failure is None else np.nan,
        misspecified=rejected,
        conclusive=failure is None,
        equation=None,
        at_fault=None,
        region=None,
        points=points,
        discrepancy=s,
        misfit=_misfits(null),
        corrected_misfit=_misfits(corrected),
        parameters={name: value.tolist() for name, value in parameters.items()},
        notes=tuple(doubts),
        experiments={r.name: p for r, p in zip(written.runs, found.outcome.by_run) if r.name},
        places={_name_of(place, problem): chance for place, chance in chances.items()},
        _coordinates=problem.coordinates,
        _shown=tuple(b.name for b in written.blocks if not (b.constrained or b.smooths)),
    )
    if rejected:
        hidden = run.space.hidden_components * (problem.equation_count > 1)
        name_of = partial(_name_of, problem=problem)
        verdict = with_blame(verdict, run.name, targets or (target,), chances, name_of, hidden)
        verdict = replace(verdict, inputs=corrected.location.inputs if corrected.location else {})
    return verdict, found


def _chances(found: Comparison) -> dict[tuple[Target, ...], float]:
    """The probability of each place of a term, given that there is one; the greatest first."""
    if (location := found.corrected.location) is not None:
        odds = {
            tuple(("equation", i) for i in key): p for key, p in location.equations.items() if key
        }
    else:
        best = max(found.outcome.places.values(), default=0.0)
        odds = {
            place.targets: np.exp(log_odds - best)
            for place, log_odds in found.outcome.places.items()
        }
    return {targets: float(share / (sum(odds.values()) or 1.0)) for targets, share in odds.items()}


def _name_of(targets: tuple[Target, ...], problem: Formulation) -> str:
    kind, index = targets[0]
    if kind == "condition":
        return problem.conditions[index].name
    return place_name(tuple(index for _, index in targets))


def _dependence_doubts(
    found: Comparison, hypotheses: Hypotheses, rng: np.random.Generator
) -> list[str]:
    """Whether errors that the user took for independent would explain a rejection as well."""
    null = found.null
    if (
        is_open(null.space)
        or all(block.errors.stated for block in null.space.blocks if block.noisy)
        or not null.space.exact_likelihood
        or null.state.penalty_scale
    ):
        return []
    with suppress(FloatingPointError):
        mixture = weighed(null.space, null.state, everything=True)
        likely = mixture.probabilities[INDEPENDENT] > 0.5
        if likely or markov_bound(mixture.models[0].log_weight, found.outcome) < LEVEL:
            return []
        if (p := tested_under(mixture, hypotheses.offers, rng).p) >= LEVEL:
            return [dependence_doubt(p)]
    return []


def _failure(null: Fit, corrected: Fit, p: float) -> str | None:
    """Why the p-value says nothing about the equation, if it does not."""
    net = corrected.space.traits.excuse
    causes = f"{CAUSES}{net}."
    if null.stop == "time":
        return NO_TIME
    if p >= LEVEL:
        if not null.finished:
            return NO_MINIMUM
        if misfit_doubts(null):
            return f"{NO_SMOOTH_TERM} {causes}"
        doubts = representation_doubts(null) + off_point_doubts(null.space, null.state)
        return next(iter(doubts), None)
    gain = chi_squared(null, corrected) / (chi_squared(corrected, corrected) or 1e-300)
    # Without a sound fit to compare with, only a gross gain speaks against the equation.
    missed = constraint_violations(corrected) or beyond_noise(corrected) or corrected.limited
    # Residuals that are too large but show no pattern speak of the noise, which a rough s can fit.
    names = beyond_noise(null)
    excess = [block for block in null.space.blocks if block.name in names]
    enough = null.space.dimension == 1 and sum(b.size for b in excess) >= ENOUGH_FOR_A_PATTERN
    if enough and not seems_serial(null, excess):
        return f"{NO_PATTERN} {causes}"
    if missed and gain < (10 if corrected.space.noisy else 100):
        return f"{NOT_EVEN_FREE} {causes}"
    if (null.limited or null.state.penalty_scale) and gain < 2:
        larger = null.space.traits.remedy
        return f"The equation cannot be held closely enough to test it.{larger}"
    return None


def _misfits(fit: Fit) -> dict[str, float]:
    blocks = [block for block in fit.space.blocks if not block.smooths]
    return dict(zip((block.name for block in blocks), misfits(blocks, fit.residuals)))


def _largest_fault(
    fit: Fit, run: int, seed: int, among: tuple[Target, ...]
) -> tuple[Target, Array, Samples]:
    """The target whose discrepancy most clearly stands out of its band, with that discrepancy."""
    sampled = sampled_of(linearised_posterior(fit, _DRAWS, seed)).runs[run]
    space, result, found = sampled.space, sampled.fit, []
    for column, target in enumerate(space.problem.targets):
        if (blocks := space.blocks_of(target)) and (target in among or not among):
            points = np.unique(np.vstack([block.points for block in blocks]), axis=0)
            s = sampled.at(DISCREPANCY, points)[:, column : column + 1]
            size = result.state.sizes[space.blocks.index(blocks[0])]
            clear = np.linalg.norm(np.maximum(abs(s.mean) - 3 * s.std, 0)) / np.sqrt(len(points))
            found.append(
                ((clear / size, np.mean((s.mean / (s.std + 1e-300)) ** 2)), (target, points, s))
            )
    return max(found, key=lambda item: item[0])[1]
