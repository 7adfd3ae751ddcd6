"""Measure whether the user's net moves the answer, and use another representation if it does.

Throughout, `home` is the discretization by the user's own net, `values` holds the first guesses,
and `least` is the tolerance at which exact terms count as met.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..discretization.base import Discretization, shared_values
from ..discretization.collocation.refusal import NoSpline, box_of
from ..discretization.stack import Stack
from ..estimation.comparison import Answers, difference
from ..estimation.off_points import collocated, has_a_gap, net_error, off_point_residuals
from ..estimation.residual_tests import constraint_violations, lack_of_fit_evidence
from ..estimation.result import MET, Fit, OnStep, Trail, improves
from ..estimation.spline_fit import SplineFitter
from ..linalg.arrays import Array
from ..linalg.machine import memory_limit
from ..problem.formulation import SOLUTION
from .choice import MOST_WEIGHTS, spline_for, with_plain_net
from .constraints import is_plain
from .corners import with_corner_inputs, without_stray_points
from .fit import fit_net
from .plateau import is_steady, loose_restart, on_plateau

# A net is kept if a spline moves no answer by more than this many standard errors, and changes no
# band by more than this ratio. A learned term's prior adds its own chance to both.
_SAME, _SAME_WITH_TERMS = (0.1, 1.08), (0.5, 1.5)
_LARGE = 4e9  # the operations in one step from which a net is not worth trying before a spline
_SMALLER = ([20, 20, 20], [32, 32, 32])  # hidden layers that are tried in turn
_BRIEF = 60  # steps
_OTHER_ORDERS = (1e-2, 1e2)  # factors on the guesses, for a net that does not follow its data


def fit_refined(
    home: Discretization,
    values: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    warm: bool,
) -> Fit:
    """The net's own fit if that is the answer, and else one whose `home` is the net."""
    if isinstance(home, Stack):
        return _of_several(home, values, rng, trail, least, warm)
    dimension, learns = home.problem.dimension, bool(home.unknowns.terms)
    spline = _Spline(home, values, rng.spawn(1)[0], trail, least)
    chooses = any(correction.auto for correction in home.unknowns.corrections)
    if (dimension == 1 or chooses) and (direct := spline.fit(None)):
        return direct
    affordable = dimension == 2 and not learns
    costly = affordable and home.size * home.order**2 > _LARGE
    # A net that noisy data can bias would have to be measured against a spline anyway.
    first = costly or (home.noisy and not warm and can_be_biased(home))
    too_large = home.step_bytes > 0.8 * memory_limit()
    direct = spline.fit(None) if dimension > 1 and (first or too_large) else None
    if direct and (too_large or direct.stop == "time" or (direct.finished and not direct.limited)):
        return direct
    try:
        fit = _by_a_net(home, values, rng, trail, least, warm, None if first else spline)
    except (FloatingPointError, MemoryError):
        if direct is None:
            raise
        return direct
    return better_of(fit, direct) if direct else fit


def _by_a_net(
    home: Discretization,
    values: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    warm: bool,
    spline: "_Spline | None",
) -> Fit:
    """The net is measured against the `spline`, if there is one, and else against other nets."""
    dimension, learns = home.problem.dimension, bool(home.unknowns.terms)
    home = without_stray_points(home)
    if not warm and can_be_biased(home) and (enriched := with_corner_inputs(home)):
        with enriched.threads():
            start = shared_values(home, values, enriched)
            return _by_a_net(enriched, start, rng, trail, least, False, None).with_solver(home=home)
    if not warm and (compact := _by_a_smaller_net(home, values, rng, trail, least, spline)):
        return compact

    def net(start: Array = values, patience: int | None = None) -> Fit:
        return fit_net(home, start, rng, trail.branch(), least, warm=warm, patience=patience)

    affordable = spline is not None and dimension == 2 and not learns
    if not can_be_biased(home):
        # The net then limits the answer only by failing to follow the data.
        fit = net()
        better = spline.fit(fit) if spline and affordable and lack_of_fit_evidence(fit) else None
        return better if better and improves(better, fit) else fit
    unknowns = home.noisy and bool(learns or home.unknowns.parameters)
    # A net that is not done after so many steps is not going to be the answer.
    brief = affordable and spline is not None and spline.space is not None
    fit = net(patience=_BRIEF if brief else None)

    # In three dimensions a spline is costly, and only worth it where the net is seen to be biased.
    steady = None
    if spline and dimension >= 3:
        steady = not unknowns or _shows_no_bias(fit, trail.on_step)
    other = spline.fit(fit) if spline and not steady else None
    if other and not other.limited and not _has_failed(other, fit):
        return fit if agrees(fit, other) else other
    if brief and not fit.converged and trail.limit > _BRIEF:
        fit = net()
    if unknowns and not warm:
        if loose := loose_restart(fit, values, rng.spawn(1)[0], trail):
            return loose
        best, values = _from_other_guesses(fit, values, net)
        fit, steady = best, steady if best is fit else None
    if steady is None:
        steady = not unknowns or _shows_no_bias(fit, trail.on_step)
    fit = fit if steady else on_plateau(fit, values, rng, trail, least, is_plain(home))
    return better_of(fit, other) if other and other.limited else fit


def _shows_no_bias(fit: Fit, on_step: OnStep) -> bool:
    """Whether the tolerance moves no answer. An unconverged fit is not tested."""
    return not fit.lacks_capacity and (not fit.converged or is_steady(fit, on_step))


def _from_other_guesses(fit: Fit, guesses: Array, net: Callable[[Array], Fit]) -> tuple[Fit, Array]:
    """For a net that misses its data: the best fit from other magnitudes, and its start."""
    for factor in _OTHER_ORDERS:
        # Where the net itself is the limit, other guesses would only take as long again.
        if (
            len(scalars := fit.state.prior.scalars)
            and lack_of_fit_evidence(fit)
            and not fit.lacks_capacity
        ):
            start = guesses.copy()
            start[scalars] = np.clip(factor * guesses[scalars], *fit.state.prior.bounds[:, scalars])
            with suppress(FloatingPointError):
                if improves(again := net(start), fit):
                    fit, guesses = again, start
    return fit, guesses


def better_of(net: Fit, spline: Fit) -> Fit:
    """Of a net and a spline on too coarse a mesh, the one whose measured error is smaller.

    With noise, that is the error that each would widen its bands for. A net that breaks its
    equations, at its points or between them, has an error that this does not measure.
    """
    if _has_failed(spline, net):
        return net
    if spline.shortfall is None or not net.finished:
        return spline
    if not net.space.noisy:
        return net if net_error(net) < spline.shortfall.error else spline
    violates = (
        constraint_violations(net)
        or max(off_point_residuals(net.space, net.state).values(), default=0) > MET
    )
    if violates or (lack_of_fit_evidence(net) and improves(spline, net)):
        return spline
    return net if net.widening < spline.widening else spline


def agrees(net: Fit, spline: Fit) -> bool:
    """Whether a net's fit is sound, and gives a spline's answer."""
    unknowns = net.space.unknowns
    limits = _SAME_WITH_TERMS if unknowns.terms and net.space.noisy else _SAME
    doubts = net.limited or spline.rivals or spline.overlapped or unknowns.compared_parameters
    return (
        net.converged and not doubts and difference(Answers(net), Answers(spline)).within(*limits)
    )


def _by_a_smaller_net(
    home: Discretization,
    values: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    spline: "_Spline | None",
) -> Fit | None:
    """The fit of a smaller net, if the user's has too many weights and too many residuals."""
    weights, best = home.layout.span(SOLUTION).stop, None
    if min(weights, home.size) < MOST_WEIGHTS or not is_plain(home):
        return None
    for hidden in _SMALLER:
        space = with_plain_net(home, hidden)
        if 2 * space.layout.span(SOLUTION).stop > weights or space.unlearned() - home.unlearned():
            break
        with space.threads():
            start = shared_values(home, values, space)
            restarted = spline and replace(spline, home=space, values=start)
            fit = _by_a_net(space, start, rng, trail, least, False, restarted)
        best = fit if best is None or improves(fit, best) else best
        if not (constraint_violations(fit) or fit.limited):
            break
    return best and best.with_solver(home=home)


def _of_several(
    home: Stack, values: Array, rng: np.random.Generator, trail: Trail, least: float, warm: bool
) -> Fit:
    """Splines wherever they apply to all the runs, which they solve far faster than nets do."""
    if fit := _Spline(home, values, rng.spawn(1)[0], trail, least).fit(None):
        return fit
    require_one_kind(home)
    fit = fit_net(home, values, rng, trail.branch(), least, warm=warm)
    at_risk = home.noisy and fit.converged and any(can_be_biased(run.space) for run in home.runs)
    if at_risk and not is_steady(fit):
        return on_plateau(fit, values, rng, trail, least, False)
    return fit


def require_one_kind(space: Discretization) -> None:
    """Refuse to solve some runs by nets and others by splines."""
    nets = [run.name for run in space.runs if run.space.traits.in_weights]
    if 0 < len(nets) < len(space.runs):
        raise NotImplementedError(
            f"The experiment {nets[0]!r} is solved by its net, and others by a Spline. Give every "
            "experiment a net."
        )


@dataclass
class _Spline:
    """The spline that could take a net's place."""

    home: Discretization
    values: Array
    rng: np.random.Generator
    trail: Trail
    least: float

    @cached_property
    def space(self) -> Discretization | None:
        try:
            return spline_in_place_of(self.home)
        except NoSpline:
            return None

    def fit(self, near: Fit | None) -> Fit | None:
        """None if no spline applies, or if it does not solve the problem."""
        if (space := self.space) is None:
            return None
        # To judge a net, a spline need not be much better than the net would have to be.
        least = self.least if near is None or space.noisy else max(self.least, 1e-4)
        guesses = shared_values(self.home, self.values, space)
        with suppress(NoSpline, FloatingPointError, MemoryError), space.threads():
            fit = SplineFitter(self.rng, self.trail.branch(), least).fit(space, guesses, near)
            return fit.with_solver(home=self.home) if _has_solved(fit) else None
        return None


def _has_solved(fit: Fit) -> bool:
    """Whether a spline is worth keeping. When time is up, no net would do better."""
    return fit.stop == "time" or not fit.state.penalty_scale


def _has_failed(spline: Fit, net: Fit) -> bool:
    """Whether the spline misses data that the net follows while it truly meets the equations."""
    if not spline.finished:
        return net.finished
    if not (lack_of_fit_evidence(spline) or constraint_violations(spline)) or not improves(
        net, spline
    ):
        return False
    doubts = (
        lack_of_fit_evidence(net) or constraint_violations(net) or net.limited or not net.converged
    )
    return not (doubts or off_point_residuals(net.space, net.state))


def can_be_biased(space: Discretization) -> bool:
    """Whether an equation is enforced that has no free function of the coordinates in it."""
    free = {t for c in space.unknowns.corrections if c.of_coordinates for t in c.targets}
    return any(("equation", block.equation) not in free for block in collocated(space))


def spline_in_place_of(home: Discretization) -> Discretization:
    """NoSpline if the problem has none, or a net imposes something that a spline would lose."""
    return home.mapped(lambda part: _spline_of(part) if part.traits.in_weights else part)


def _spline_of(home: Discretization) -> Discretization:
    box_of(home.problem.domain)
    if not is_plain(home):
        raise NoSpline("the net has a symmetry or a constraint built in")
    if has_a_gap(home):
        raise NoSpline("the equation is enforced on a part of the geometry only")
    return spline_for(home)
