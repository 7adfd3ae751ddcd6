"""The two fits that `check` compares: the equation as written, and with a free discrepancy."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend.assembly import NO_OBSERVATIONS, is_observed
from ..backend.evaluation import SOLUTION_VALUES
from ..backend.joint import SOLUTION, Joint
from ..backend.spline import NoSpline
from ..discretization.base import Run, Space, shared_values
from ..estimation.estimator import fit_in
from ..estimation.multistart import multistart
from ..estimation.network.off_points import collocated, points_between, slips
from ..estimation.objective import Objective
from ..estimation.refinement import spline_in_place_of
from ..estimation.residual_tests import beyond_noise, unmet
from ..estimation.result import MAX_STEPS, Fit, OnStep, Trail, default_tolerance, improves
from ..linalg.arrays import Array
from ..linalg.smooth import smooth_basis
from ..model.fitter import Fitter
from ..problem.discrepancy import Correction, coordinate_inputs
from ..problem.pde import sourced_equations
from ..problem.perceptron import Perceptron
from .score import ScoreTest

LEVEL = 0.05
# Exact data are tested at this relative accuracy, unless the nets fall short of a tenth of it.
_EXACT = 3e-4
_STEPS = 100  # for a spline with a free discrepancy, which only has to locate the fault
_MANY = 3000  # coefficients or measurements
_REFINEMENTS = 2
_MOST_NEW_POINTS = 3000


@dataclass(frozen=True)
class Comparison:
    null: Fit
    corrected: Fit
    p: float
    by_run: list[float]  # the p-value of a term in each run alone
    suspect: int  # the run in which such a term would explain most


class Hypotheses:
    def __init__(self, fitter: Fitter, rng: np.random.Generator, on_step: OnStep) -> None:
        self.fitter, self.rng, self.on_step = fitter, rng, on_step
        self.home = fitter.space(verify=True)

    def compared(self) -> Comparison:
        """The fit as written, the fit with a free discrepancy, and the test."""
        found = self._compared()
        # A net can follow the data of a wrong equation by breaking it between collocation points.
        for _ in range(_REFINEMENTS):
            if not (found.p >= LEVEL and (denser := _with_more_points(self.home, found.null))):
                break
            self.home = denser
            found = self._compared()
        return found

    def _compared(self) -> Comparison:
        # Under the wide prior of a trusted equation, a net could hide a missing term.
        written = self.home.mapped(lambda own: own.for_joint(own.joint.with_corrections(()), False))
        if not any(is_observed(_with_free_discrepancy(run.space)) for run in self.home.runs):
            raise ValueError(NO_OBSERVATIONS)
        if any(all(b.equation is None for b in run.space.blocks) for run in written.runs):
            raise ValueError(
                "The equation is enforced nowhere; add `num_domain` collocation points."
            )
        null = self._as_spline(written)
        corrected = self._corrected(null)
        null = null or self._fit(written)
        found = _tested(self.home, null, corrected, self.rng)
        # A poor local minimum looks like a wrong equation. So try again from the good solution,
        # with the parameters at their guesses and then as the model has learned them.
        space = null.space
        starts = [] if space.square else [self.fitter.guesses(space)]
        learned, scalars = space.layout.read(), null.state.prior.scalars
        if self.fitter.has_weights and not np.allclose(
            learned[scalars], null.state.values[scalars], 0.01, 0
        ):
            starts.append(learned)
        for start in starts:
            if found.p < LEVEL:
                if not space.square:
                    solution = corrected.state.values[corrected.space.layout.span(SOLUTION)]
                    start[space.layout.span(SOLUTION)] = solution
                again = self._fit(space, start)
                if improves(again, found.null):
                    found = _tested(self.home, again, corrected, self.rng)
        return found

    def _fit(self, space: Space, start: Array | None = None) -> Fit:
        least = default_tolerance(space) if space.noisy else _EXACT / 10
        values = self.fitter.guesses(space) if start is None else start
        with space.threads():
            trail = Trail(MAX_STEPS, self.on_step)
            return fit_in(space, values, self.rng, trail, least, warm=start is not None)

    def _as_spline(self, written: Space) -> Fit | None:
        """The fit as written, where a spline can hold the equation."""
        own = self.fitter.current()
        sound = own and own.stop == "settled" and not (own.state.slack or own.limited)
        if (
            own
            and sound
            and own.space.square
            and own.space.noisy
            and not own.space.joint.corrections
        ):
            return own
        if written.square:
            return self._fit(written)
        if written.dimension > 2 or any(
            sourced_equations(r.space.joint.data) for r in written.runs
        ):
            return None
        with suppress(NoSpline, FloatingPointError, MemoryError):
            fit = self._fit(spline_in_place_of(written))
            return fit if fit.stop == "time" or (fit.finished and not fit.state.slack) else None
        return None

    def _corrected(self, null: Fit | None) -> Fit:
        """On a line by a spline, and else by the user's net if that can follow the data."""

        def by_own() -> Fit:
            return self._fit(
                self.home.mapped(lambda own: own.for_joint(_with_free_discrepancy(own)))
            )

        if null is None:
            return by_own()
        splines = self.home.square or self.home.dimension == 1
        if not splines and not any(run.space.square for run in self.home.runs):
            fit = by_own()
            if not (unmet(fit) or beyond_noise(fit) or fit.limited):
                return fit
        homes = {run.space: home.space for run, home in zip(null.space.runs, self.home.runs)}

        def freed(own: Space) -> Space:
            free = _with_free_discrepancy(homes[own])
            space: Any = own.for_joint(replace(free, net=own.joint.net).with_frozen())
            # With a free s the solution has only its data to follow, as the first mesh does.
            return space.on(None) if space.mesh.size > _MANY and own.dimension == 1 else space

        space = null.space.mapped(freed)
        least = default_tolerance(space) if space.noisy else _EXACT / 10
        guesses = shared_values(null.space, null.state.values, space)
        try:
            with space.threads():
                return multistart(
                    space,
                    guesses,
                    self.rng,
                    Trail(_STEPS if space.size < 5 * _MANY else _STEPS // 3, self.on_step),
                    least,
                )
        except FloatingPointError:
            if self.home.square:
                raise
            return by_own()


def _with_more_points(home: Space, null: Fit) -> Space | None:
    """The problem with up to four times the collocation points, if the fit slips between them."""
    if max(slips(null.space, null.state).values(), default=0) <= (0 if home.noisy else _EXACT):
        return None

    def denser(own: Space) -> Space:
        if not (blocks := collocated(own)):
            return own
        data, count = own.joint.data, min(3 * blocks[0].size, _MOST_NEW_POINTS)
        points = np.vstack([data.train_x, points_between(own, count)])
        return own.for_joint(own.joint.at_points(points, data.num_bcs))

    return home.mapped(denser)


def _with_free_discrepancy(home: Space) -> Joint:
    """A fresh s of the coordinates on every equation, and the model's own on its conditions."""
    joint, width = home.joint, max(32, home.layout.parts[0].shape[1] * (not home.square))
    geometry, count = joint.data.geom, joint.equation_count
    # Each weight costs a column of all the rows. On a line, one layer can place a fault.
    long = geometry.dim == 1 and sum(b.size for b in home.blocks if b.measured) > _MANY
    everywhere = Correction(
        "free discrepancy",
        coordinate_inputs(joint.coordinates),
        joint.coordinates,
        tuple(("equation", index) for index in range(count)),
        Perceptron("s", geometry.dim, [48] if long else [width, 32], count),
        of_coordinates=True,
    )
    own = [c for c in joint.corrections if c.targets[0][0] == "condition"]
    return joint.with_corrections(
        [everywhere, *(replace(c, penalty=0.0, orthogonal=False) for c in own)]
    )


def _tested(home: Space, null: Fit, corrected: Fit, rng: np.random.Generator) -> Comparison:
    """Look for a term that all runs lack, and for one that any of them lacks alone."""
    space, state = null.space, null.state
    sharpness = corrected.sharpness if space.square else null.sharpness
    if not space.noisy:
        state = replace(state, tolerance=max(_EXACT, 10 * corrected.state.tolerance))
    values = state.values
    inputs = [
        _inputs(own.space.joint, run, values[run.indices], sharpness)
        for own, run in zip(home.runs, space.runs)
    ]

    def families(runs: list[dict[Any, tuple[Array, Array]]]) -> list[Array]:
        found = []
        for key in sorted({key for own in runs for key in own}):
            rows, columns = (
                np.concatenate(a) for a in zip(*(own[key] for own in runs if key in own))
            )
            basis = smooth_basis(columns, key[-1])
            found.append(np.zeros((space.size, basis.shape[1])))
            found[-1][rows] = basis
        return found

    with space.threads():
        test = ScoreTest(Objective(space, state), state.z)
        common = test(families(inputs), rng)[0]
        if len(inputs) == 1:
            return Comparison(null, corrected, common, [common], 0)
        alone, factors = zip(
            *(test(families([own]), rng, run.blocks) for own, run in zip(inputs, space.runs))
        )
    # Half of the level goes to each question (Bonferroni).
    p = min(2 * common, 2 * len(alone) * min(alone), 1.0)
    return Comparison(null, corrected, p, list(alone), int(np.argmax(factors)))


def _inputs(
    joint: Joint, run: Run, values: Array, sharpness: float
) -> dict[Any, tuple[Array, Array]]:
    """What a term may depend on: the coordinates, the state, a signal, the model's own inputs.

    Each comes with its rows, under a key that is the same in all runs and ends with the length
    over which the term varies.
    """
    space, found = run.space, {}
    for target in {*(("equation", i) for i in range(joint.equation_count)), *joint.targets}:
        if not (blocks := space.blocks_of(target)):
            continue
        x = np.vstack([block.points for block in blocks])
        rows = run.rows.start + np.r_[tuple(block.rows for block in blocks)]
        inputs = [
            (x, 1.0),
            (x, 0.8 / sharpness),
            (space.evaluator(SOLUTION_VALUES, values, x), 1.0),
        ]
        if joint.signal is not None:
            inputs.append((np.hstack([inputs[-1][0], joint.signal(x)]), 1.0))
        own = [c.inputs for c in joint.corrections if target in c.targets and not c.of_coordinates]
        inputs += [(space.evaluator(("columns", columns), values, x), 1.0) for columns in own]
        for index, (columns, length) in enumerate(inputs):
            found[target, index, columns.shape[1], length] = (rows, columns)
    return found
