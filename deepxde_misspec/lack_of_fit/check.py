"""Test the equation as it is written against the data."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._deadline import limited_to
from .._messages import Doubt, announce, progress_bar, without_numpy_warnings
from ..backend.evaluation import DISCREPANCY
from ..backend.joint import Joint
from ..diagnostics.dependence import seems_serial
from ..diagnostics.identifiability import bound_doubts
from ..diagnostics.outliers import outlier_doubts
from ..diagnostics.report import (
    NOT_FOLLOWED,
    misfit_doubts,
    off_point_doubts,
    place_name,
    representation_doubts,
    rival_doubts,
)
from ..diagnostics.statement import setup_doubts
from ..discretization.base import Discretization, Run
from ..estimation.errors.models import INDEPENDENT, is_open, weighed
from ..estimation.residual_tests import beyond_noise, constraint_violations
from ..estimation.result import Fit, OnStep, chi_squared, misfits, parameter_values
from ..linalg.arrays import Array
from ..model.collocated import collocated
from ..model.fitted import Fitted, fitter_of
from ..model.fitter import Fitter
from ..posterior.gaussian.laplace import linearised_posterior
from ..posterior.posterior import sampled_of
from ..posterior.samples import Samples
from ..problem.arguments import as_integer
from ..problem.discrepancy import Target
from ..problem.pde import condition_name
from ..warnings import ConvergenceWarning, DependentErrorsWarning
from .hypotheses import Comparison, Hypotheses
from .testing import LEVEL, markov_bound, tested_under
from .verdict import Check

_DRAWS = 200
_RULED_OUT = 0.05  # the odds against the best place, below which another is no rival
_ENOUGH_FOR_A_PATTERN = 20  # measurements


@without_numpy_warnings
def check(
    model: Fitted, seed: int = 0, *, time_limit: float | None = None, progress: bool = True
) -> Check:
    """Test the equation as written, with its parameters and functions free, against the data.

    It fits the equation as written, and tests it for a term in any equation, or shared by two, of
    the states, their lower derivatives, the signals or the coordinates. A second fit, with the best
    such term, locates the fault. It uses a spline where one applies, so that it does not depend on
    your net. The model is not changed.

    Parameters
    ----------
    model : CorrectedModel or Experiments
        It need not be fitted, nor have a discrepancy.
    seed : int
        The same seed gives the same result.
    time_limit : float, optional
        Seconds. If they run out before the equation is fitted as written, the check is
        inconclusive.
    progress : bool
        Show a progress bar.
    """
    fitter, seed = fitter_of(collocated(model)), as_integer("seed", seed)
    with limited_to(time_limit), progress_bar("check", None, progress) as bar:
        verdict, _ = examined(fitter, seed, bar.update)
    announce(note for note in verdict.notes if isinstance(note, Doubt))
    return verdict


def examined(fitter: Fitter, seed: int, on_step: OnStep) -> tuple[Check, Comparison]:
    """The verdict, with the fits behind it. Its notes that are warnings are not announced."""
    rng = np.random.default_rng(seed)
    hypotheses = Hypotheses(fitter, rng, on_step)
    found = hypotheses.compared()
    null, corrected, p = found.null, found.corrected, found.p
    written, run = null.space, null.space.runs[found.outcome.suspect]
    joint = run.space.joint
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
        doubts.append(Doubt.of(ConvergenceWarning, f"The check is inconclusive. {failure}"))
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
        places={_name_of(place, joint): chance for place, chance in chances.items()},
        _coordinates=joint.coordinates,
        _shown=tuple(b.name for b in written.blocks if not (b.constrained or b.smooths)),
    )
    if rejected:
        verdict = _with_blame(verdict, run, targets or (target,), chances)
        verdict = replace(verdict, inputs=corrected.location.inputs if corrected.location else {})
    return verdict, found


def _with_blame(
    verdict: Check, run: Run, place: tuple[Target, ...], chances: dict[tuple[Target, ...], float]
) -> Check:
    """The verdict with the place of the fault, and the places that the data do not rule out."""

    def equations_of(targets: tuple[Target, ...]) -> tuple[int, ...]:
        return tuple(index for kind, index in targets if kind == "equation")

    joint, least = run.space.joint, _RULED_OUT * chances.get(place, 1.0)
    rivals = [other for other, chance in chances.items() if other != place and chance > least]
    return replace(
        verdict,
        equation=next(iter(equations_of(place)), None),
        equations=equations_of(place),
        at_fault=_name_of(place, joint),
        region=dict(zip(joint.coordinates, _region(verdict.points, verdict.discrepancy))),
        experiment=run.name or None,
        rivals=tuple(filter(None, map(equations_of, rivals))),
        notes=tuple(filter(None, [*verdict.notes, _ambiguity(run.space, rivals)])),
    )


def _chances(found: Comparison) -> dict[tuple[Target, ...], float]:
    """The probability of each place of a term, given that there is one; the greatest first."""
    if (location := found.corrected.location) is not None:
        odds = {
            tuple(("equation", i) for i in key): p for key, p in location.equations.items() if key
        }
    else:
        best = max(found.outcome.places.values(), default=0.0)
        odds = {place.targets: np.exp(own - best) for place, own in found.outcome.places.items()}
    return {targets: float(own / (sum(odds.values()) or 1.0)) for targets, own in odds.items()}


def _name_of(targets: tuple[Target, ...], joint: Joint) -> str:
    kind, index = targets[0]
    if kind == "condition":
        return condition_name(index, joint.data.bcs[index])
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
        if likely or markov_bound(mixture.models[0], found.outcome) < LEVEL:
            return []
        if (p := tested_under(mixture, hypotheses.offers, rng).p) >= LEVEL:
            text = (
                "Correlated errors or process noise would explain the rejection as well as a "
                f"missing term does: allowing for them, p = {p:.2g}. Unless you know that the "
                "errors are independent, pass noise='auto'."
            )
            return [Doubt.of(DependentErrorsWarning, text)]
    return []


def _failure(null: Fit, corrected: Fit, p: float) -> str | None:
    """Why the p-value says nothing about the equation, if it does not."""
    net = corrected.space.traits.excuse
    causes = f"The noise may be understated (pass noise='unknown'), a condition wrong{net}."
    if null.stop == "time":
        return "The time ran out before the equation was fitted as written. Raise `time_limit`."
    if p >= LEVEL:
        if not null.finished:
            return "The fit of the equation as written did not converge. Try better first guesses."
        if misfit_doubts(null):
            return f"{NOT_FOLLOWED}, but no smooth term would mend that. {causes}"
        doubts = representation_doubts(null) + off_point_doubts(null.space, null.state)
        return next(iter(doubts), None)
    gain = chi_squared(null, corrected) / (chi_squared(corrected, corrected) or 1e-300)
    # Without a sound fit to compare with, only a gross gain speaks against the equation.
    missed = constraint_violations(corrected) or beyond_noise(corrected) or corrected.limited
    # Residuals that are too large but show no pattern speak of the noise, which a rough s can fit.
    names = beyond_noise(null)
    excess = [block for block in null.space.blocks if block.name in names]
    enough = null.space.dimension == 1 and sum(b.size for b in excess) >= _ENOUGH_FOR_A_PATTERN
    if enough and not seems_serial(null, excess):
        return f"{NOT_FOLLOWED}, but its residuals show no pattern. {causes}"
    if missed and gain < (10 if corrected.space.noisy else 100):
        return f"Even with a free discrepancy the data are not fitted. {causes}"
    if (null.limited or null.state.penalty_scale) and gain < 2:
        larger = null.space.traits.remedy
        return f"The equation cannot be held closely enough to test it.{larger}"
    return None


def _ambiguity(space: Discretization, rivals: list[tuple[Target, ...]]) -> str | None:
    """Why the blame may belong to another equation, if it may."""
    if rivals:
        names = "; ".join(_name_of(own, space.joint) for own in rivals[:6])
        return f"The data do not rule out that the term is elsewhere: in {names}."
    hidden = space.hidden_components
    if not hidden or space.joint.equation_count == 1:
        return None
    return (
        f"Component(s) {hidden} are not measured, so a term in another equation might explain the "
        "data as well as one in the equation named here."
    )


def _misfits(fit: Fit) -> dict[str, float]:
    blocks = [block for block in fit.space.blocks if not block.smooths]
    return dict(zip((block.name for block in blocks), misfits(blocks, fit.residuals)))


def _largest_fault(
    fit: Fit, run: int, seed: int, among: tuple[Target, ...]
) -> tuple[Target, Array, Samples]:
    """The target whose discrepancy most clearly stands out of its band, with that discrepancy."""
    sampled = sampled_of(linearised_posterior(fit, _DRAWS, seed)).runs[run]
    space, result, found = sampled.space, sampled.fit, []
    for column, target in enumerate(space.joint.targets):
        if (blocks := space.blocks_of(target)) and (target in among or not among):
            points = np.unique(np.vstack([block.points for block in blocks]), axis=0)
            s = sampled.at(DISCREPANCY, points)[:, column : column + 1]
            size = result.state.sizes[space.blocks.index(blocks[0])]
            clear = np.linalg.norm(np.maximum(abs(s.mean) - 3 * s.std, 0)) / np.sqrt(len(points))
            found.append(
                ((clear / size, np.mean((s.mean / (s.std + 1e-300)) ** 2)), (target, points, s))
            )
    return max(found, key=lambda item: item[0])[1]


def _region(points: Array, s: Samples) -> list[tuple[float, float]]:
    """The box around the points where s is both significant and at least half its largest."""
    size, significance = abs(s.mean[:, 0]), abs(s.mean / (s.std + 1e-300))[:, 0]
    size = size * (significance >= min(3.0, 0.7 * significance.max()))
    chosen = points[size >= size.max() / 2]
    return list(zip(chosen.min(axis=0).tolist(), chosen.max(axis=0).tolist()))
