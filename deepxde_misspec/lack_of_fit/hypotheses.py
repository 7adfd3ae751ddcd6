"""The two fits that `check` compares: the equation as written, and with a free discrepancy."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend.assembly import NO_OBSERVATIONS, is_observed
from ..backend.code import for_script, script_of
from ..backend.script import Script
from ..discretization.base import Discretization, shared_values
from ..discretization.collocation.bases import with_bases
from ..discretization.collocation.refusal import NoSpline
from ..estimation.errors.models import with_forces
from ..estimation.multistart import multistart
from ..estimation.off_points import collocated, off_point_residuals, points_between
from ..estimation.residual_tests import beyond_noise, constraint_violations
from ..estimation.result import Fit, OnStep, Trail, chi_squared, default_tolerance, improves
from ..estimation.spline_fit import SplineFitter
from ..estimation.summary import MAX_STEPS
from ..estimation.terms.location import Search
from ..expression.graph import is_opaque
from ..linalg.arrays import Array
from ..model.estimator import fit_in
from ..model.fitter import Fitter
from ..networks.refinement import spline_in_place_of
from ..problem.discrepancy import coordinate_inputs
from ..problem.forms import Correction
from ..problem.perceptron import Perceptron
from .outcome import LEVEL, Outcome
from .testing import Offer, outcome_of

# Exact data are tested at this relative accuracy, unless the nets fall short of a tenth of it.
_EXACT = 3e-4
_STEPS = 100  # for a spline with a free discrepancy, which only has to locate the fault
_MANY = 3000  # coefficients or measurements
_REFINEMENTS = 2  # of the collocation points, before a misfit is believed
_MOST_NEW_POINTS = 3000  # which bounds the time of a refit


@dataclass(frozen=True)
class Comparison:
    null: Fit
    corrected: Fit
    outcome: Outcome

    @property
    def p(self) -> float:
        return self.outcome.p


class Hypotheses:
    def __init__(self, fitter: Fitter, rng: np.random.Generator, on_step: OnStep) -> None:
        self.fitter, self.rng, self.on_step = fitter, rng, on_step
        self.home = fitter.space(verify=True)
        self._has_nets = self.home.traits.in_weights  # to fall back on, where a spline fails
        self.offers = [Offer.of(script_of(run.space)) for run in self.home.runs]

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
        written = self.home.mapped(
            lambda part: part.for_problem(part.problem.with_corrections(()), False)
        )
        if not any(is_observed(_with_free_discrepancy(run.space)) for run in self.home.runs):
            raise ValueError(NO_OBSERVATIONS)
        if any(all(b.equation is None for b in run.space.blocks) for run in written.runs):
            raise ValueError(
                "The equation is enforced nowhere; add `num_domain` collocation points."
            )
        null = self._as_spline(written)
        if null is not None and self._can_locate(null):
            found = self._located(null)
        else:
            corrected = self._corrected(null)
            found = self._tested(null := null or self._fit(written), corrected)
        corrected = found.corrected
        # A poor local minimum looks like a wrong equation. So try again from the good solution,
        # with the parameters at their guesses and then as the model has learned them.
        space = null.space
        starts = [self.fitter.guesses(space)] if space.traits.in_weights else []
        learned, scalars = space.layout.read(), null.state.prior.scalars
        if self.fitter.has_weights and not np.allclose(
            learned[scalars], null.state.values[scalars], 0.01, 0
        ):
            starts.append(learned)
        for start in starts:
            if found.p < LEVEL:
                start[space.weights] = corrected.state.values[space.weights]
                again = self._fit(space, start)
                if improves(again, found.null):
                    found = (
                        self._located(again)
                        if corrected.location
                        else self._tested(again, corrected)
                    )
        return found

    def _outcome(self, null: Fit, tolerance: float = 0.0) -> Outcome:
        with null.space.threads():
            return outcome_of(null, self.offers, self.rng, tolerance)

    def _tested(self, null: Fit, corrected: Fit) -> Comparison:
        tolerance = max(_EXACT, 10 * corrected.state.tolerance)
        return Comparison(null, corrected, self._outcome(null, tolerance))

    def _can_locate(self, null: Fit) -> bool:
        """For one ODE with noisy data, on a spline that needs no TensorFlow."""
        space: Any = null.space
        plain = space.is_ode and space.noisy and space.on_arrays and not self.offers[0].conditions
        return plain and not is_opaque(space.expressions.quantity("columns", self.offers[0].inputs))

    def _located(self, null: Fit) -> Comparison:
        """With the one term that explains the data best."""
        outcome, offer = self._outcome(null), self.offers[0]
        targets = tuple(("equation", index) for index in range(null.space.problem.equation_count))
        stated: Correction[Any] = Correction(
            "s", offer.inputs, offer.names, targets, None, auto=True
        )
        search, rejected = Search({"": stated}, offer.coordinates), outcome.p < LEVEL
        trail = Trail(MAX_STEPS if rejected else _STEPS // 3, self.on_step)
        fitter = SplineFitter(self.rng, trail, default_tolerance(null.space))
        try:
            with null.space.threads():
                if not rejected:
                    start = replace(null, space=with_forces(null.space, False))
                    return Comparison(null, search.located(start, fitter.beside, 1), outcome)
                corrected = fitter.located(search, null, refine=False)
        except FloatingPointError:
            return Comparison(null, self._corrected(null), outcome)
        # More than one term may be missing.
        if (
            corrected.state.penalty_scale
            or constraint_violations(corrected)
            or beyond_noise(corrected)
        ):
            free = self._corrected(null)
            if chi_squared(free, free) < chi_squared(corrected, free) and not (
                constraint_violations(free) or beyond_noise(free)
            ):
                corrected = replace(free, location=corrected.location)
        return Comparison(null, corrected, outcome)

    def _fit(self, space: Discretization, start: Array | None = None) -> Fit:
        least = default_tolerance(space) if space.noisy else _EXACT / 10
        values = self.fitter.guesses(space) if start is None else start
        with space.threads():
            trail = Trail(MAX_STEPS, self.on_step)
            return fit_in(space, values, self.rng, trail, least, warm=start is not None)

    def _as_spline(self, written: Discretization) -> Fit | None:
        """The fit as written, where a spline can hold the equation."""
        latest = self.fitter.current()
        sound = (
            latest
            and latest.stop == "settled"
            and not (latest.state.penalty_scale or latest.limited)
        )
        if (
            latest
            and sound
            and latest.space.exact_likelihood
            and not latest.space.unknowns.corrections
        ):
            return latest
        if not self._has_nets:
            return self._fit(written)
        if written.dimension > 2 or any(r.space.problem.sourced_equations for r in written.runs):
            return None
        with suppress(NoSpline, FloatingPointError, MemoryError):
            fit = self._fit(spline_in_place_of(written))
            return (
                fit
                if fit.stop == "time" or (fit.finished and not fit.state.penalty_scale)
                else None
            )
        return None

    def _corrected(self, null: Fit | None) -> Fit:
        """By a spline in 1-D, and in 2-D with noise; else by the user's net if that serves."""

        def by_own() -> Fit:
            return self._fit(
                self.home.mapped(lambda part: for_script(part, _with_free_discrepancy(part)))
            )

        if null is None:
            return by_own()
        all_nets = all(run.space.traits.in_weights for run in self.home.runs)
        if all_nets and self.home.dimension > 1 + self.home.noisy:
            fit = by_own()
            if not (constraint_violations(fit) or beyond_noise(fit) or fit.limited):
                return fit
        plain = with_forces(null.space, False)
        homes = {run.space: home.space for run, home in zip(plain.runs, self.home.runs)}

        def freed(part: Discretization) -> Discretization:
            free = _with_free_discrepancy(homes[part])
            free = replace(free, net=script_of(part).net, stand_ins={})
            space: Any = for_script(part, free.with_frozen())
            # With a free s the solution has only its data to follow, as the first mesh does.
            return space.on(None) if space.mesh.size > _MANY and part.dimension == 1 else space

        space = with_bases(plain.mapped(freed))
        least = default_tolerance(space) if space.noisy else _EXACT / 10
        guesses = shared_values(null.space, null.state.values, space)
        try:
            with space.threads():
                trail = Trail(_STEPS if space.size < 5 * _MANY else _STEPS // 3, self.on_step)
                found = multistart(space, guesses, self.rng, trail, least)
                return SplineFitter(self.rng, trail, least).with_bases(found)
        except FloatingPointError:
            if not self._has_nets:
                raise
            return by_own()


def _with_more_points(home: Discretization, null: Fit) -> Discretization | None:
    """The problem with up to four times the collocation points, if the fit slips between them."""
    if max(off_point_residuals(null.space, null.state).values(), default=0) <= (
        0 if home.noisy else _EXACT
    ):
        return None

    def denser(part: Discretization) -> Discretization:
        if not (blocks := collocated(part)):
            return part
        data, count = script_of(part).data, min(3 * blocks[0].size, _MOST_NEW_POINTS)
        points = np.vstack([data.train_x, points_between(part, count)])
        return for_script(part, script_of(part).at_points(points, data.num_bcs))

    return home.mapped(denser)


def _with_free_discrepancy(home: Discretization) -> Script:
    """A fresh s of the coordinates on every equation, and the model's own on its conditions."""
    script, width = script_of(home), max(32, home.layout.parts[0].shape[1] * home.traits.in_weights)
    geometry, count = script.data.geom, script.equation_count
    # Each weight costs a column of all the rows. In 1-D, one layer can place a fault.
    long = geometry.dim == 1 and sum(b.size for b in home.blocks if b.measured) > _MANY
    net = Perceptron("s", geometry.dim, [48] if long else [width, 32], count)
    net.is_default = geometry.dim <= 1 + home.noisy  # so a basis may take its place
    everywhere = Correction(
        "free discrepancy",
        coordinate_inputs(script.coordinates),
        script.coordinates,
        tuple(("equation", index) for index in range(count)),
        net,
        of_coordinates=True,
    )
    of_conditions = [c for c in script.corrections if c.targets[0][0] == "condition"]
    return script.with_corrections(
        [everywhere, *(replace(c, penalty=0.0, orthogonal=False) for c in of_conditions)]
    )
