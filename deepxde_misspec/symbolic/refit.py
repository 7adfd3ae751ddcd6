"""Put formulas in the networks' places, and refit their constants against the raw observations."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy
import tensorflow as tf
from scipy.spatial import KDTree

from ..backend.joint import SOLUTION, Joint
from ..backend.spline import NoSpline
from ..discretization.base import Discretization, shared_values
from ..discretization.prior import KNOTS, transplanted
from ..estimation.adaptivity.refine import on_fine_mesh
from ..estimation.continuation import tightened
from ..estimation.empirical_bayes import Rounds, empirical_bayes
from ..estimation.errors.models import is_open
from ..estimation.errors.selection import with_error_model
from ..estimation.estimator import solvable
from ..estimation.hyperparameters import with_noise
from ..estimation.objective import Objective, State
from ..estimation.refinement import spline_in_place_of
from ..estimation.result import Fit, Trail, default_tolerance, parameter_values
from ..estimation.scaling.collocation import state_like, with_parameters
from ..estimation.spline_fit import evidence_cost
from ..estimation.summary import MAX_STEPS
from ..expression.graph import Node, apply, constant
from ..linalg.arrays import Array, extent, rms
from ..linalg.levenberg import Descent, minimise
from ..posterior.sampled import Sampled
from ..problem.discrepancy import UNUSED, Correction
from ..problem.pde import sourced_equations
from ..problem.unknowns import Parameter, variable_of
from .formulas.formula import FUNCTIONS, Formula
from .subject import Subject
from .written import numbers_of

_STEPS = 100
_ROUGHLY = 3.0  # nats: the evidence allows for so much of a better error model, to first order
_EXACT = 1e-4  # the relative accuracy to which a formula must meet exact data


_ON_NODES = SimpleNamespace(
    **{name: partial(apply, name) for name in (*FUNCTIONS, "maximum", "minimum")}
)


class FormulaTerm:
    """A formula as a term of the joint network. Its constants are parameters of the problem.

    It is cut off at the bounds of a Function.
    """

    trainable_variables = ()

    def __init__(self, formula: Formula, subject: Subject, label: str) -> None:
        self.formula, self.subject, self.inputs = formula, subject, len(formula.inputs)
        self.widths = prior_widths(subject, formula)[: len(formula.free_constants)]
        self.constants = [
            Parameter(f"{label}: {name}", value, prior=(0.0, width))
            for name, value, width in zip(formula.constants, formula.values, self.widths)
        ]
        # The constants, and then the parameters of the equation that the formula uses, by name.
        self.arguments = {c.name: c for c in self.constants}
        self.arguments |= {own.name: subject.written.free[own.name] for own in formula.tied}

    def __call__(self, inputs: tf.Tensor) -> tf.Tensor:
        columns = [inputs[:, i : i + 1] for i in range(inputs.shape[1])]
        return self._bounded(columns, [1 * c for c in self.arguments.values()], tf.math)

    def as_nodes(self, inputs: list[Node], start_of: Any) -> list[Node]:
        constants = [Node("value", data=start_of(variable_of(c))) for c in self.arguments.values()]
        return [constant(self._bounded(inputs, constants, _ON_NODES))]

    def _bounded(self, columns: list[Any], constants: list[Any], xp: Any) -> Any:
        found = self.formula.evaluate(columns, constants, xp)
        for cut, bound in zip((xp.maximum, xp.minimum), self.subject.bounds):
            found = cut(found, bound + 0 * found) if np.isfinite(bound) else found
        return found


@dataclass(frozen=True, eq=False)
class Refit:
    """A formula for each subject, with the constants that suit the observations."""

    fit: Fit
    terms: tuple[FormulaTerm, ...]
    cost: float  # minus the log evidence
    occam: float  # the part of the log evidence that is the share of the prior that the data leave
    chi2: float
    r: Array

    def indices(self, subject: int) -> list[int]:
        """Where one formula's constants stand among the values."""
        return [self.fit.space.layout.span(name).start for name in self.terms[subject].arguments]

    @cached_property
    def formulas(self) -> tuple[Formula, ...]:
        values = self.fit.state.values
        return tuple(
            term.subject.knowledge.penalised(
                replace(term.formula, values=tuple(values[self.indices(i)].tolist()))
            )
            for i, term in enumerate(self.terms)
        )

    @property
    def constant_count(self) -> int:
        return sum(len(term.constants) for term in self.terms)

    @cached_property
    def parameters(self) -> dict[sympy.Symbol, float]:
        return numbers_of(parameter_values(self.fit.space, self.fit.state.values))

    @cached_property
    def log_prior(self) -> float:
        """That of the forms, and of the parameters that they overlap.

        The parameters' is flat in what they add to the equation, as Jeffreys's is. Else a formula
        would gain from each that it leaves without effect, as k = 0 leaves b in k (u - b).
        """
        total = sum(formula.log_prior for formula in self.formulas)
        for subject in (term.subject for term in self.terms):
            columns = list(subject.columns.values())
            for effect, usual in zip(
                *(subject.written.effects(columns, own).values() for own in (self.parameters, None))
            ):
                total += np.log(np.clip(rms(effect) / (rms(usual) or 1.0), 1e-12, 1.0))
        return float(total)

    def evidence(self, temperature: float = 1.0) -> float:
        """The log of the posterior weight, but for a constant."""
        likelihood = (self.cost + self.occam) / temperature
        return (
            self.occam - likelihood + self.constant_count * np.log(temperature) / 2 + self.log_prior
        )


class Refitter:
    """All refits of one posterior share their traces. They use a spline where one applies."""

    def __init__(self, source: Sampled, subjects: Sequence[Subject]) -> None:
        self.source, self.subjects = source, subjects

        space = source.space
        self._to_spline = space.leaves_slack and space.runs[0].space is space
        self._to_spline &= space.dimension < 3 and not sourced_equations(
            space.runs[0].space.joint.data
        )

    def __call__(self, formulas: Sequence[Formula], near: Refit | None = None) -> Refit | None:
        """Solve the problem again, from the posterior's fit or another refit, if it can be."""
        labels = [s.name + f"[{i}]" * (len(formulas) > 1) for i, s in enumerate(self.subjects)]
        with np.errstate(all="ignore"), suppress(FloatingPointError):
            terms = tuple(map(FormulaTerm, formulas, self.subjects, labels))
            start = near.fit if near else self.source.fit
            space = self._space(start.space, terms)
            if self._to_spline:
                try:
                    space = spline_in_place_of(space)
                except NoSpline:
                    self._to_spline = False
            with space.threads():
                return _descended(space, self._state(start, space, terms, near), terms, start)
        return None

    def require_same_equation(self, near: Refit | None) -> None:
        """For a late refit. Expressions keep the equation as it was read, and traces do not."""
        spaces = [run.space for run in (near.fit if near else self.source.fit).space.runs]
        if not all(space.on_arrays for space in spaces):
            self.source.require_same_equation()

    def refined(self, refit: Refit) -> Refit:
        """On a mesh that is fine enough for the narrower bands that formulas give."""
        fit = replace(refit.fit, stop="settled")
        if not fit.space.exact_likelihood:
            return refit
        with np.errstate(all="ignore"), fit.space.threads():
            fine = on_fine_mesh(fit, Trail(MAX_STEPS, None), default_tolerance(fit.space))
            with suppress(FloatingPointError):
                if fine.space is not fit.space:
                    refit = _descended(fine.space, fine.state, refit.terms, fit)
        return replace(refit, fit=replace(refit.fit, solver=fine.solver))

    def _space(self, like: Discretization, terms: Sequence[FormulaTerm]) -> Discretization:
        places = {run.space: place for place, run in enumerate(like.runs)}

        def changed(own: Discretization) -> Discretization:
            joint = self.source.space.runs[places[own]].space.joint
            if joint.net is not own.joint.net:
                joint = replace(joint, net=own.joint.net).with_frozen()
            for term in terms:
                if places[own] in term.subject.runs:
                    joint = _with_formula(joint, term, term.subject.runs[places[own]])
            return own.for_joint(replace(joint, pinned=False))

        return like.mapped(changed)

    def _state(
        self, start: Fit, space: Discretization, terms: Sequence[FormulaTerm], near: Refit | None
    ) -> State:
        """The solution, the priors and the weights of the start, with the constants as given."""
        old, constants = start.state, [c for term in terms for c in term.constants]
        indices = [space.layout.span(constant.name).start for constant in constants]
        reordered = space.layout.coefficients != start.space.layout.coefficients
        if reordered:
            state = state_like(space, start)
            parameters = state.values
            parameters[indices] = [constant.initial for constant in constants]
            own = parameters[state.prior.scalars]
            state = with_parameters(space, state, own, 0 * own, anew=True)
            return tightened(space, state, Trail(MAX_STEPS, None), 0.03)
        values = shared_values(start.space, old.values, space)
        values[indices] = [constant.initial for constant in constants]
        prior, z = transplanted(old.prior, old.z, space.layout, values)
        for index, value in self._parameter_starts(space, terms, near).items():
            prior.tables[prior.scalars == index] += value - values[index]
            values[index] = value
        if start.space.joint.pinned:  # a formula cannot absorb the parameters, so they are free
            own = values[prior.scalars]
            freed = with_parameters(space, replace(old, prior=prior, z=z), own, 0 * own, anew=True)
            prior, z = freed.prior, freed.z
        for index, width in zip(indices, [width for term in terms for width in term.widths]):
            prior.tables[prior.scalars == index], z[index] = width * KNOTS, values[index] / width
        names = [block.name for block in start.space.blocks]
        kept = [names.index(block.name) for block in space.blocks]
        # With few constants left to absorb a misfit, the tolerance must not do it for them.
        tolerance = old.tolerance / 3 if space.noisy else max(3 * old.tolerance, _EXACT)
        tolerance = old.tolerance if near else tolerance
        state = State(
            prior,
            z,
            old.sizes[kept],
            old.noise[kept],
            tolerance,
            old.penalty_scale,
            old.memory[kept],
        )
        space.require_finite(space.residuals(state.values))
        space.prepare(state.values)
        return solvable(space, state)

    def _parameter_starts(
        self, space: Discretization, terms: Sequence[FormulaTerm], near: Refit | None
    ) -> dict[int, float]:
        """By their indices, the values at which the parameters make up for the change of terms."""
        found: dict[int, float] = {}
        for place, term in enumerate(terms):
            formula, subject = term.formula, term.subject
            columns = list(subject.columns.values())
            before = near and near.formulas[place].evaluate(columns, near.formulas[place].values)
            lost = subject.band.mean[:, 0] if near is None else before
            starts = dict(zip(map(str, formula.tied), formula.values[len(term.constants) :]))
            indices = {name: space.layout.span(name).start for name in subject.written.free}
            bounds = {name: space.layout.bounds[:, index] for name, index in indices.items()}
            if not starts:
                lost = np.nan_to_num(lost - formula.evaluate(columns, formula.values))
                present = near.parameters if near else subject.written.values
                starts = subject.written.absorbing(columns, lost, present, bounds)
            found |= {indices[n]: float(np.clip(start, *bounds[n])) for n, start in starts.items()}
        return found


def prior_widths(subject: Subject, formula: Formula) -> list[float]:
    """For each constant, twice the change that would alter the term by as much as could matter."""
    slopes = formula.slopes(list(subject.columns.values()), list(formula.values), False)
    sizes = [subject.size / slope if (slope := rms(own)) > 0 else 1.0 for own in slopes]
    # An exponent has no unit, though its slope holds the logarithm of one.
    exponents = {power.exp for power in formula.template.atoms(sympy.Pow)}
    sizes = [2.0 if own in exponents else size for own, size in zip(formula.constants, sizes)]
    return [2 * max(abs(value), min(size, 1e300)) for value, size in zip(formula.values, sizes)]


def refitted(space: Discretization, state: State, trail: Trail) -> Fit:
    """The fit after a small change of the problem. The noise is estimated, and the priors stay."""
    return empirical_bayes(space, solvable(space, state), trail, Rounds())


def _descended(
    space: Discretization, state: State, terms: tuple[FormulaTerm, ...], start: Fit
) -> Refit:
    if state.penalty_scale > start.state.penalty_scale:
        raise FloatingPointError("the equations could not be solved")
    trail = Trail(_STEPS, None)
    if any(block.exact and not block.constrained for block in space.blocks):
        # A loose round first lets the solution move to where the formula takes it.
        loose = Objective(space, replace(state, tolerance=30 * state.tolerance))
        state = replace(state, z=minimise(loose, state.z, _STEPS // 4, 0.0, 1.0).z)
    fit = empirical_bayes(space, state, trail, Rounds())
    fit = fit.with_solver(inverse_length=start.inverse_length, widening=start.widening)
    if is_open(space):  # the errors are free for each formula
        fit = with_error_model(fit, partial(refitted, trail=trail), _ROUGHLY)
    space, weights = fit.space, fit.state
    objective = Objective(space, weights)
    r = objective.residual(weights.z)
    linear, prior, z = objective.linearise(weights.z), weights.prior, weights.z
    # Wide priors on the equation's own parameters are no part of the comparison.
    widths = [width for term in terms for width in term.widths]
    volume = np.linalg.slogdet(linear.covariance(prior.scalars))[1] / 2
    occam = float(volume + np.log(prior.slopes(z)[prior.scalars]).sum() - np.log(widths).sum())
    if space.exact_likelihood:
        return Refit(fit, terms, evidence_cost(fit), occam, float(r @ r), r)
    descent = Descent(z, r, objective.cost(z, r), linear, 0.0, 0, True)
    state = with_noise(weights, objective, descent)
    neg_log_likelihood = _misfit(space, descent) - (
        objective.whitening.log_determinant if objective.whitening else 0.0
    )
    for pool in space.pools:  # each unknown noise at its best
        rows = np.r_[tuple(space.blocks[index].rows for index in pool)]
        ratio = state.noise[pool[0]] / weights.noise[pool[0]]
        neg_log_likelihood += len(rows) * np.log(state.noise[pool[0]])
        neg_log_likelihood += np.sum(descent.r[rows] ** 2) * (ratio**-2 - 1) / 2

    return Refit(
        fit,
        terms,
        float(neg_log_likelihood) - occam,
        occam,
        float(descent.r @ descent.r),
        descent.r,
    )


def _with_formula(joint: Joint, term: FormulaTerm, inputs: Any) -> Joint:
    subject = term.subject
    joint = replace(joint, parameters={**joint.parameters, **{c.name: c for c in term.constants}})
    if subject.target is None:
        return replace(joint, stand_ins={**joint.stand_ins, subject.name: term})
    corrections = []
    for old in joint.corrections:
        own = old.name == subject.name and not isinstance(old.term, FormulaTerm)
        gone = old.targets if old.factors else [subject.target]
        targets = tuple(UNUSED if own and t in gone else t for t in old.targets)
        if set(targets) != {UNUSED}:
            corrections.append(replace(old, targets=targets, orthogonal=False))
    taken = subject.name in (c.name for c in corrections)
    name = f"formula for {' '.join(map(str, subject.target))}" if taken else subject.name
    new = Correction(
        name,
        inputs,
        term.formula.inputs,
        tuple(subject.shares),
        term,
        replaces=subject.replaces,
        origin=term,
        factors=() if list(subject.shares.values()) == [1.0] else tuple(subject.shares.values()),
    )
    return joint.with_corrections([*corrections, new])


def _misfit(space: Discretization, descent: Descent) -> float:
    """Half the chi-squared of a fit, with the solution's prior only where it stands in for data."""
    if all(block.noisy or block.smooths for block in space.blocks):
        return descent.cost
    # An enforced equation settles the solution. How easily the net then follows it, or meets it
    # within the tolerance, says nothing about the formula.
    squares = [np.sum(descent.r[b.rows] ** 2) - b.size * b.exact for b in space.blocks]
    priors = np.sum(descent.z[space.layout.span(SOLUTION).stop :] ** 2)
    return float(np.sum(np.maximum(squares, 0)) + priors) / 2


def correlation(space: Discretization, r: Array) -> float:
    """The correlation of neighbouring residuals, less what chance could give."""
    products = total = count = 0.0
    for block in space.blocks:
        if block.noisy and block.size > 2:
            middle, half = extent(block.points)
            points, own = (block.points - middle) / half, r[block.rows]
            nearest = KDTree(points).query(points, 2)[1]
            other = np.where(nearest[:, 0] == np.arange(len(own)), nearest[:, 1], nearest[:, 0])
            products, total, count = (
                products + own @ own[other],
                total + own @ own,
                count + len(own),
            )
    found = products / total if total else 0.0
    return float(found) if found > 3.5 / np.sqrt(max(count, 1)) else 0.0
