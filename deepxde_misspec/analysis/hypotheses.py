"""The two fits that `check` compares: the equation as written, and with a free discrepancy."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..fitting.between import collocated, points_between, slips
from ..fitting.fitter import Fitter
from ..fitting.objective import Objective
from ..fitting.refinement import spline_in_place_of
from ..fitting.result import MAX_STEPS, Fit, OnStep, Trail, default_tolerance, improves
from ..fitting.scatter import beyond_noise, unmet
from ..fitting.schedule import fit_in
from ..fitting.starts import fit_on_mesh
from ..graphs.assembly import NO_OBSERVATIONS, is_observed
from ..graphs.evaluation import SOLUTION_VALUES
from ..graphs.joint import SOLUTION, Joint
from ..graphs.spline import NoSpline
from ..numerics.arrays import Array
from ..problem.discrepancy import Correction, coordinate_inputs, coordinate_names
from ..problem.pde import sourced_equations
from ..problem.perceptron import Perceptron
from ..spaces.space import Space, shared_values
from .score import p_value, smooth_basis

LEVEL = 0.05
# Exact data are tested at this relative accuracy, unless the nets fall short of a tenth of it.
_EXACT = 3e-4
_STEPS = 100  # for a spline with a free discrepancy, which only has to locate the fault
_REFINEMENTS = 2
_MOST_NEW_POINTS = 3000


class Hypotheses:
    def __init__(self, fitter: Fitter, rng: np.random.Generator, on_step: OnStep) -> None:
        self.fitter, self.rng, self.on_step = fitter, rng, on_step
        self.home = fitter.space(verify=True)

    def compared(self) -> tuple[Fit, Fit, float]:
        """The fit as written, the fit with a free discrepancy, and the p-value."""
        joint = self.home.joint
        null, corrected, p = self._compared(joint)
        # A net can follow the data of a wrong equation by breaking it between collocation points.
        for _ in range(_REFINEMENTS):
            if not (p >= LEVEL and (denser := _with_more_points(joint, null))):
                break
            joint = denser
            null, corrected, p = self._compared(joint)
        return null, corrected, p

    def _compared(self, joint: Joint) -> tuple[Fit, Fit, float]:
        # Under the wide prior of a trusted equation, a net could hide a missing term.
        written = self.home.for_joint(replace(joint, corrections=()), trusted=False)
        width = written.layout.parts[0].shape[1] * (not written.square)
        free = _with_free_discrepancy(joint, max(32, width))
        if not is_observed(free):
            raise ValueError(NO_OBSERVATIONS)
        if all(block.equation is None for block in written.blocks):
            raise ValueError(
                "The equation is enforced nowhere; add `num_domain` collocation points."
            )
        null = self._as_spline(written)
        corrected = self._corrected(free, null)
        null = null or self._fit(written)
        p = _test(joint, null, corrected, self.rng)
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
            if p < LEVEL:
                if not space.square:
                    solution = corrected.state.values[corrected.space.layout.span(SOLUTION)]
                    start[space.layout.span(SOLUTION)] = solution
                again = self._fit(space, start)
                if improves(again, null):
                    null, p = again, _test(joint, again, corrected, self.rng)
        return null, corrected, p

    def _fit(self, space: Space, start: Array | None = None) -> Fit:
        least = default_tolerance(space) if space.noisy else _EXACT / 10
        values = self.fitter.guesses(space) if start is None else start
        with space.threads():
            trail = Trail(MAX_STEPS, self.on_step)
            return fit_in(space, values, self.rng, trail, least, warm=start is not None)

    def _as_spline(self, written: Space) -> Fit | None:
        """The fit as written, where a spline can hold the equation."""
        if written.square:
            return self._fit(written)
        if sourced_equations(written.joint.data) or written.joint.data.geom.dim > 2:
            return None
        with suppress(NoSpline, FloatingPointError, MemoryError):
            fit = self._fit(spline_in_place_of(written))
            return fit if fit.converged and not fit.state.slack else None
        return None

    def _corrected(self, free: Joint, null: Fit | None) -> Fit:
        """On a line by a spline, and else by the user's net if that can follow the data."""
        if null is None or not (self.home.square or free.data.geom.dim == 1):
            fit = self._fit(self.home.for_joint(free))
            if null is None or not (unmet(fit) or beyond_noise(fit) or fit.limited):
                return fit
        assert null is not None
        space: Any = null.space.for_joint(replace(free, net=null.space.joint.net).with_frozen())
        least = default_tolerance(space) if space.noisy else _EXACT / 10
        guesses = shared_values(null.space, null.state.values, space)
        try:
            with space.threads():
                return fit_on_mesh(space, guesses, self.rng, Trail(_STEPS, self.on_step), least)
        except FloatingPointError:
            if self.home.square:
                raise
            return self._fit(self.home.for_joint(free))


def _with_more_points(joint: Joint, null: Fit) -> Joint | None:
    """The problem with up to four times the collocation points, if the fit slips between them."""
    written = null.space
    if max(slips(written, null.state).values(), default=0) <= (0 if written.noisy else _EXACT):
        return None
    count = min(3 * collocated(written)[0].size, _MOST_NEW_POINTS)
    points = np.vstack([joint.data.train_x, points_between(written, count)])
    return joint.at_points(points, joint.data.num_bcs)


def _with_free_discrepancy(joint: Joint, width: int) -> Joint:
    """A fresh s of the coordinates on every equation, and the model's own on its conditions."""
    geometry, count = joint.data.geom, joint.equation_count
    everywhere = Correction(
        "free discrepancy",
        coordinate_inputs(geometry),
        coordinate_names(geometry),
        tuple(("equation", index) for index in range(count)),
        Perceptron("s", geometry.dim, [width, 32], count),
        of_coordinates=True,
    )
    own = [replace(c, penalty=0.0) for c in joint.corrections if c.targets[0][0] == "condition"]
    return replace(joint, corrections=(everywhere, *own))


def _test(joint: Joint, null: Fit, corrected: Fit, rng: np.random.Generator) -> float:
    """Look for terms in the coordinates, in the state, and in the model's own inputs for s."""
    space, state = null.space, null.state
    sharpness = corrected.sharpness if space.square else null.sharpness
    if not space.noisy:
        state = replace(state, tolerance=max(_EXACT, 10 * corrected.state.tolerance))
    families = []
    for target in {*(("equation", i) for i in range(joint.equation_count)), *joint.targets}:
        if not (blocks := space.blocks_of(target)):
            continue
        x = np.vstack([block.points for block in blocks])
        inputs = [(x, 1.0), (x, 0.8 / sharpness)]
        own = [c.inputs for c in joint.corrections if target in c.targets and not c.of_coordinates]
        for quantity in (SOLUTION_VALUES, *(("columns", columns) for columns in own)):
            inputs.append((space.evaluator(quantity, state.values, x), 1.0))
        for columns, length in inputs:
            basis = smooth_basis(columns, length)
            families.append((target, np.zeros((space.size, basis.shape[1]))))
            families[-1][1][np.r_[tuple(block.rows for block in blocks)]] = basis
    ordered = [features for _, features in sorted(families, key=lambda family: family[0])]
    with space.threads():
        return p_value(Objective(space, state), state.z, ordered, rng)
