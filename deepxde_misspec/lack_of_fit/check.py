"""Test the equation as it is written against the data."""

import numpy as np

from .._deadline import limited_to
from .._messages import announce, progress_bar, warn
from ..backend.evaluation import DISCREPANCY
from ..diagnostics.identifiability import bound_doubts
from ..diagnostics.outliers import outlier_doubts
from ..diagnostics.report import NOT_FOLLOWED, misfit_doubts, representation_doubts, slip_doubts
from ..diagnostics.statement import setup_doubts
from ..discretization.base import Space
from ..estimation.residual_tests import beyond_noise, unmet
from ..estimation.result import Fit, badness, misfits, parameter_values
from ..linalg.arrays import Array
from ..model.corrected import Fitted, fitter_of
from ..posterior.gaussian.laplace import linearised_posterior
from ..posterior.posterior import sampled_of
from ..posterior.samples import Samples
from ..problem.arguments import as_integer
from ..problem.discrepancy import Target
from ..problem.pde import condition_name
from ..warnings import ConvergenceWarning
from .hypotheses import LEVEL, Hypotheses
from .verdict import Check

_DRAWS = 200


def check(
    model: Fitted, seed: int = 0, *, time_limit: float | None = None, progress: bool = True
) -> Check:
    """Test the equation as written, with its parameters and functions free, against the data.

    It fits the equation as written, for the test, and with a free discrepancy, to locate the
    fault and to show that the data can be fitted at all. The test uses a spline where one applies,
    so that it does not depend on your net. The model is not changed.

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
    fitter = fitter_of(model)
    rng = np.random.default_rng(as_integer("seed", seed))
    with limited_to(time_limit), progress_bar("check", None, progress) as bar:
        found = Hypotheses(fitter, rng, bar.update).compared()
    null, corrected, p = found.null, found.corrected, found.p
    written, run = null.space, null.space.runs[found.suspect]
    joint = run.space.joint
    with corrected.space.threads():
        failure = _failure(null, corrected, p)
        target, points, s = _largest_fault(corrected, found.suspect, seed)
    rejected = bool(p < LEVEL) and failure is None
    names = joint.coordinates
    kind, index = target
    name = (
        f"equation {index}" if kind == "equation" else condition_name(index, joint.data.bcs[index])
    )
    doubts = (
        setup_doubts(written, null.state)
        + outlier_doubts(null) * (not rejected)
        + bound_doubts(null)
    )
    announce(doubts)
    if failure is not None:
        warn(f"The check is inconclusive. {failure}", ConvergenceWarning)
    return Check(
        p if failure is None else np.nan,
        rejected,
        failure is None,
        index if rejected and kind == "equation" else None,
        name if rejected else None,
        dict(zip(names, _region(points, s))) if rejected else None,
        points,
        s,
        _misfits(null),
        _misfits(corrected),
        {n: v.tolist() for n, v in parameter_values(written, null.state.values).items()},
        tuple(filter(None, [*doubts, failure, _ambiguity(run.space) if rejected else None])),
        names,
        run.name if rejected and run.name else None,
        {own.name: value for own, value in zip(written.runs, found.by_run) if own.name},
    )


def _failure(null: Fit, corrected: Fit, p: float) -> str | None:
    """Why the p-value says nothing about the equation, if it does not."""
    net = ", or the net too small" * (not corrected.space.square)
    causes = f"The noise may be understated (pass noise='unknown'), a condition wrong{net}."
    if null.stop == "time":
        return "The time ran out before the equation was fitted as written. Raise `time_limit`."
    if p >= LEVEL:
        if not null.finished:
            return "The fit of the equation as written did not converge. Try better first guesses."
        if misfit_doubts(null):
            return f"{NOT_FOLLOWED}, but no smooth term would mend that. {causes}"
        doubts = representation_doubts(null) + slip_doubts(null.space, null.state)
        return next(iter(doubts), None)
    gain = badness(null, corrected) / badness(corrected, corrected)
    # Without a sound fit to compare with, only a gross gain speaks against the equation.
    missed = unmet(corrected) or beyond_noise(corrected) or corrected.limited
    if missed and gain < (10 if corrected.space.noisy else 100):
        return f"Even with a free discrepancy the data are not fitted. {causes}"
    if (null.limited or null.state.slack) and gain < 2:
        larger = " Use a larger net." * (not null.space.square)
        return f"The equation cannot be held closely enough to test it.{larger}"
    return None


def _ambiguity(space: Space) -> str | None:
    """Why the blame may belong to another equation, if it may."""
    measured = {block.component for block in space.blocks if block.measured}
    hidden = sorted(set(range(space.joint.component_count)) - measured)
    if not hidden or space.joint.equation_count == 1:
        return None
    return (
        f"Component(s) {hidden} are not measured, so a term in another equation might explain the "
        "data as well as one in the equation named here."
    )


def _misfits(fit: Fit) -> dict[str, float]:
    blocks = [block for block in fit.space.blocks if not block.smooths]
    return dict(zip((block.name for block in blocks), misfits(blocks, fit.residuals)))


def _largest_fault(fit: Fit, run: int, seed: int) -> tuple[Target, Array, Samples]:
    """The target whose discrepancy most clearly stands out of its band, with that discrepancy."""
    sampled = sampled_of(linearised_posterior(fit, _DRAWS, seed)).runs[run]
    space, result, found = sampled.space, sampled.fit, []
    for column, target in enumerate(space.joint.targets):
        if blocks := space.blocks_of(target):
            points = np.unique(np.vstack([block.points for block in blocks]), axis=0)
            s = sampled.at(DISCREPANCY, points)[:, column : column + 1]
            size = result.state.sizes[space.blocks.index(blocks[0])]
            clear = np.linalg.norm(np.maximum(abs(s.mean) - 3 * s.std, 0)) / np.sqrt(len(points))
            found.append(((clear / size, np.mean((s.mean / s.std) ** 2)), (target, points, s)))
    return max(found, key=lambda item: item[0])[1]


def _region(points: Array, s: Samples) -> list[tuple[float, float]]:
    """The box around the points where s is both significant and at least half its largest."""
    size, significance = abs(s.mean[:, 0]), abs(s.mean / s.std)[:, 0]
    size = size * (significance >= min(3.0, 0.7 * significance.max()))
    chosen = points[size >= size.max() / 2]
    return list(zip(chosen.min(axis=0).tolist(), chosen.max(axis=0).tolist()))
