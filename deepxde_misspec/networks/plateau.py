"""Refine a net where no spline applies: a wider one, and then a looser tolerance.

A net has fewer freedoms than it has equations to meet. Held too tightly, its own error outweighs
the data: it draws the parameters to whatever is easiest to represent, and narrows their bands.
The answer that belongs to the data lies on a plateau, where the tolerance changes nothing.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..backend.code import for_script, script_of
from ..discretization.base import Discretization, shared_values
from ..estimation.comparison import Answers, Difference, difference
from ..estimation.empirical_bayes import Rounds, empirical_bayes
from ..estimation.off_points import collocated, off_point_residuals, points_between
from ..estimation.residual_tests import constraint_violations, lack_of_fit_evidence
from ..estimation.result import Fit, OnStep, Trail
from ..linalg.arrays import Array
from .choice import with_plain_net
from .fit import fit_net
from .net import NetworkDiscretization

_FACTOR = 3.0  # between two tolerances
_LOOSEST = 0.03  # tolerance on the equations
_LOOSE = 1e-3  # the tolerance from which a fresh fit looks for the plateau
# What two neighbours on the plateau may differ by: in standard errors, and in their bands.
_SHIFT, _RATIO = 0.35, 1.3
_MOST_POINTS = 2000  # that the wider net gets beyond the user's
_LARGEST_ORDER = 2500  # of the dense matrix, which bounds the time of a step


def is_steady(fit: Fit, on_step: OnStep = None) -> bool:
    """Whether a looser tolerance gives the same answer."""
    return difference(Answers(fit), Answers(_loosened(fit, on_step))).within(_SHIFT, _RATIO)


def loose_restart(fit: Fit, guesses: Array, rng: np.random.Generator, trail: Trail) -> Fit | None:
    """For a fit that misses its data: one on the plateau that follows them, if there is one.

    A solution with a kink, as a delay gives it, can bias a net so far that it gives the data up.
    No looser tolerance leads back from there, so this starts afresh and stops tightening early.
    A tolerance that only hid a wrong equation would show in the bands, and so be no plateau.
    """
    if fit.state.tolerance >= _LOOSE or not lack_of_fit_evidence(fit):
        return None
    with suppress(FloatingPointError):
        loose = fit_net(fit.space, guesses, rng, trail.branch(), _LOOSE)
        if loose.converged and not lack_of_fit_evidence(loose):
            loose = on_plateau(loose, guesses, rng, trail, _LOOSE, widen=False)
            breaks = constraint_violations(loose) or off_point_residuals(loose.space, loose.state)
            if loose.widening == 1 and not breaks:
                return loose
    return None


def on_plateau(
    fit: Fit, guesses: Array, rng: np.random.Generator, trail: Trail, least: float, widen: bool
) -> Fit:
    """For a fit that is not steady: one that is, or else one with a `widening`."""
    if widen and (space := _wider(fit.space)).order <= _LARGEST_ORDER:
        with suppress(FloatingPointError, MemoryError), space.threads():
            start = shared_values(fit.space, guesses, space)
            better = fit_net(space, start, rng, trail.branch(), least)
            # Two biased nets end far apart. If these agree, exact terms settle the answer.
            if difference(Answers(fit), Answers(better)).within(_SHIFT, _RATIO):
                return fit
            fit = better.with_solver(home=fit.space) if better.converged else fit
    answers = [Answers(fit)]
    gaps: list[Difference] = []
    while not gaps or answers[-1].fit.state.tolerance < _LOOSEST:
        answers.append(Answers(_loosened(answers[-1].fit, trail.on_step)))
        gaps.append(difference(*answers[-2:]))
        if gaps[-1].within(_SHIFT, _RATIO):
            return answers[-2].fit.with_solver(limited=False)
    best = int(np.argmin([gap.ratio + gap.shift for gap in gaps]))
    widening = gaps[best].ratio * float(np.hypot(1, gaps[best].shift))
    return answers[best].fit.with_solver(limited=False, widening=widening)


def _wider(home: Discretization) -> NetworkDiscretization:
    space, script = with_plain_net(home), script_of(home)
    count = min(collocated(home)[0].size, _MOST_POINTS)
    points = np.vstack([script.data.train_x, points_between(home, count)])
    if any(map(home.couples, home.blocks)) or script.auxiliary_fails_at(points):
        return space
    return for_script(space, script_of(space).at_points(points, script.data.num_bcs), home.trusted)


def _loosened(fit: Fit, on_step: OnStep) -> Fit:
    """The fit at the next tolerance, with its noise levels estimated again."""
    state = replace(fit.state, tolerance=_FACTOR * fit.state.tolerance)
    found = empirical_bayes(fit.space, state, Trail(60, on_step), Rounds())
    return replace(
        fit,
        state=found.state,
        stop="settled" if fit.lacks_capacity and found.converged else fit.stop,
    )
