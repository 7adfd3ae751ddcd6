"""Put formulas in the networks' places, and refit their constants."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.spatial import KDTree

from ..._types import Namespace
from ...backend.code import for_script, script_of
from ...backend.script import Script
from ...diagnostics.report import report
from ...discretization.base import Discretization, shared_values
from ...discretization.collocation.refusal import NoSpline
from ...discretization.prior import KNOTS, transplanted
from ...estimation.adaptivity.refine import on_fine_mesh
from ...estimation.continuation import tightened
from ...estimation.empirical_bayes import Rounds, empirical_bayes
from ...estimation.errors.models import is_open
from ...estimation.errors.selection import with_error_model
from ...estimation.hyperparameters import with_noise
from ...estimation.objective import Objective, State
from ...estimation.result import Fit, Trail, chi_squared, default_tolerance, parameter_values
from ...estimation.scaling.collocation import state_like, with_parameters
from ...estimation.spline_fit import evidence_cost
from ...estimation.summary import MAX_STEPS, FitReport
from ...expression.graph import Node, constant
from ...lack_of_fit.testing import Offer, outcome_of
from ...linalg.arrays import Array, extent
from ...linalg.levenberg import Descent, minimise
from ...model.estimator import solvable
from ...networks.refinement import spline_in_place_of
from ...posterior.base import Posterior
from ...posterior.gaussian.laplace import linearised_posterior
from ...posterior.posterior import SampledPosterior, errors_in, sampled_of
from ...posterior.sampled import Sampled
from ...problem.forms import UNUSED, Correction
from ...problem.formulation import SOLUTION
from ...problem.unknowns import Parameter, variable_of
from ..bending import bent
from ..formulas.formula import Formula
from ..refit import DRAWS, ON_NODES, Refit, Refitter, absorbed, excess_of, inflation_of
from ..screen import Screen
from ..subject import Subject, prior_widths

_STEPS = 100  # of a refit, which starts near its minimum
_ROUGHLY = 3.0  # nats: the evidence allows for so much of a better error model, to first order
# The misfit of exact data is smooth, and counts as about this many independent errors.
_EXACT_ERRORS = 30
_EXACT = 1e-4  # the relative accuracy to which a formula must meet exact data


class FormulaTerm:
    """A formula as a term of the script. Its constants are parameters of the problem.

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
        self.arguments |= {
            symbol.name: subject.written.free[symbol.name] for symbol in formula.tied
        }

    def __call__(self, inputs: tf.Tensor) -> tf.Tensor:
        columns = [inputs[:, i : i + 1] for i in range(inputs.shape[1])]
        return self._bounded(columns, [1 * c for c in self.arguments.values()], tf.math)

    def as_node(self, inputs: list[Node], node_of: Callable[[Any], Node]) -> Node:
        """`node_of` gives the expression of a variable."""
        constants = [node_of(variable_of(c)) for c in self.arguments.values()]
        return constant(self._bounded(inputs, constants, ON_NODES))

    def _bounded(self, columns: list[Any], constants: list[Any], xp: Namespace) -> Any:
        found = self.formula.evaluate(columns, constants, xp)
        for cut, bound in zip((xp.maximum, xp.minimum), self.subject.bounds):
            found = cut(found, bound + 0 * found) if np.isfinite(bound) else found
        return found


@dataclass(frozen=True, eq=False)
class TracedRefit(Refit):
    terms: tuple[FormulaTerm, ...]
    r: Array

    @classmethod
    def of(
        cls, fit: Fit, terms: tuple[FormulaTerm, ...], cost: float, occam: float, r: Array
    ) -> "TracedRefit":
        values = parameter_values(fit.space, fit.state.values)
        formulas = tuple(
            term.subject.knowledge.penalised(
                replace(term.formula, values=tuple(float(values[name]) for name in term.arguments))
            )
            for term in terms
        )
        names, subjects = (
            tuple([c.name for c in t.constants] for t in terms),
            [t.subject for t in terms],
        )
        return cls(
            fit,
            subjects,
            formulas,
            names,
            values,
            cost,
            occam,
            float(r @ r),
            fit.finished,
            terms,
            r,
        )

    def indices(self, subject: int) -> list[int]:
        """Where one formula's constants stand among the values."""
        return [self.fit.space.layout.span(name).start for name in self.terms[subject].arguments]


class TracedRefitter(Refitter):
    """All refits of one posterior share their traces. They use a spline where one applies."""

    def __init__(self, posterior: Posterior, subjects: Sequence[Subject]) -> None:
        self.posterior, self.source, self.subjects = posterior, sampled_of(posterior), subjects
        space = self.source.space
        self.is_ode, self.hidden = space.dimension == 1, _hidden_outputs(space)
        self.inflation = _inflation(space, self.source.fit.standardised)
        self._to_spline = space.leaves_slack and space.runs[0].space is space
        self._to_spline &= space.dimension < 3 and not space.runs[0].space.problem.sourced_equations

    def __call__(self, formulas: Sequence[Formula], near: Refit | None = None) -> Refit | None:
        with np.errstate(all="ignore"), suppress(FloatingPointError):
            terms = tuple(map(FormulaTerm, formulas, self.subjects, self.labels()))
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
        """Expressions keep the equation as it was read, and traces do not."""
        spaces = [run.space for run in (near.fit if near else self.source.fit).space.runs]
        if not all(space.on_arrays for space in spaces):
            self.source.require_same_equation()

    def refined(self, refit: Any) -> Refit:
        fit = replace(refit.fit, stop="settled")
        if not fit.space.exact_likelihood:
            return refit
        with np.errstate(all="ignore"), fit.space.threads():
            fine = on_fine_mesh(fit, Trail(MAX_STEPS, None), default_tolerance(fit.space))
            with suppress(FloatingPointError):
                if fine.space is not fit.space:
                    refit = _descended(fine.space, fine.state, refit.terms, fit)
        return replace(refit, fit=replace(refit.fit, solver=fine.solver))

    def chi_squared(self, refit: Refit, weights: Refit) -> float:
        return chi_squared(refit.fit, weights.fit)

    def temperature(self, best: Any) -> float:
        fit = self.source.fit
        if is_open(fit.space):  # what a formula misses is then left to the errors
            return 1.0
        space, r = fit.space, Objective(fit.space, fit.state).residual(fit.state.z)
        count = sum(b.size for b in space.blocks if b.noisy) if space.noisy else _EXACT_ERRORS
        excess = excess_of(best.chi2, float(r @ r) * space.noisy, count)
        return float(excess * _inflation(best.fit.space, best.r))

    def p_value(self, refit: Refit, seed: int) -> float | None:
        if not refit.fit.space.noisy:
            return None
        offers = [Offer.of(script_of(run.space)) for run in self.source.space.runs]
        with refit.fit.space.threads():
            return outcome_of(refit.fit, offers, np.random.default_rng(seed)).p

    def report(self, refit: Refit) -> FitReport:
        return report(refit.fit)

    def posterior_with(self, refit: Any, seed: int, temperature: float) -> Posterior:
        posterior = linearised_posterior(refit.fit, DRAWS, seed)
        draws = sampled_of(posterior).draws.widened(np.sqrt(temperature))
        for place, subject in enumerate(self.subjects):
            places, columns = np.array(refit.indices(place), int), list(subject.columns.values())
            draws = draws.with_moves(
                places, bent(refit.formulas[place], columns, draws.moves_of(places))
            )
        # Where no network is left, no trace need be made linear.
        draws = replace(draws, linear=any(part.dense for part in refit.fit.space.layout.parts))
        diagnostics = replace(posterior.diagnostics, warnings=self.posterior.diagnostics.warnings)
        return SampledPosterior(Sampled(refit.fit, draws), diagnostics, errors_in(posterior))

    def screen(self, refit: Any, index: int, formulas: list[Formula]) -> Screen:
        subject = self.subjects[index]
        space, state, values = refit.fit.space, refit.fit.state, refit.fit.state.values
        rows, columns, points, factors = [], [], [], list[Array]()
        for place, inputs in subject.runs.items():
            run = space.runs[place]
            shares = [(run.space.blocks_of(t), factor) for t, factor in subject.shares.items()]
            blocks = [block for blocks, _ in shares for block in blocks]
            factors += [
                np.full(block.size, factor) for blocks, factor in shares for block in blocks
            ]
            rows.append(run.rows.start + np.r_[tuple(block.rows for block in blocks)])
            points.append(np.vstack([block.points for block in blocks]))
            columns.append(
                run.space.evaluator(("columns", inputs), values[run.indices], points[-1])
            )

        def projected(basis: Array) -> Array:
            tables, z = state.prior.tables.copy(), state.z.copy()
            constrained = np.isin(state.prior.scalars, refit.indices(index))
            tables[constrained] = (
                values[state.prior.scalars[constrained], None] + 1e-9 * tables[constrained]
            )
            z[state.prior.scalars[constrained]] = 0.0
            objective = Objective(
                space, replace(state, prior=replace(state.prior, tables=tables), z=z)
            )
            objective = objective.expected(z)
            effects = np.zeros((space.size, basis.shape[1] + 1))
            effects[np.concatenate(rows), 1:] = basis * np.concatenate(factors)[:, None]
            effects = objective.whitened(effects)
            effects[:, 0], priors = objective.residual(z), np.zeros((len(z), effects.shape[1]))
            priors[:, 0] = z  # the anchor holds the slope of a determinant, which is no residual
            steps, left = objective.linearise(z).move(effects, priors)
            return np.vstack([left, priors + steps])

        estimated = sum(block.size for block in space.blocks if block.estimated)
        exact = sum(b.size for b in space.blocks if b.exact and not b.constrained) * (
            not space.noisy
        )
        x = np.vstack(points) if len({point.shape[1] for point in points}) == 1 else None
        with space.threads():
            return Screen(
                subject,
                refit.formulas[index],
                formulas,
                np.vstack(columns),
                x,
                projected,
                estimated,
                exact,
            )

    def _space(self, like: Discretization, terms: Sequence[FormulaTerm]) -> Discretization:
        places = {run.space: place for place, run in enumerate(like.runs)}

        def changed(part: Discretization) -> Discretization:
            script = script_of(self.source.space.runs[places[part]].space)
            if script.net is not script_of(part).net:
                script = replace(script, net=script_of(part).net).with_frozen()
            for term in terms:
                if places[part] in term.subject.runs:
                    script = _with_formula(script, term, term.subject.runs[places[part]])
            return for_script(part, replace(script, pinned=False))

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
        if start.space.unknowns.pinned:  # a formula cannot absorb the parameters, so they are free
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
            indices = {name: space.layout.span(name).start for name in term.subject.written.free}
            bounds = {name: space.layout.bounds[:, index] for name, index in indices.items()}
            starts = absorbed(term.subject, place, term.formula, near, bounds)
            found |= {indices[name]: start for name, start in starts.items()}
        return found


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
        return TracedRefit.of(fit, terms, evidence_cost(fit), occam, r)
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

    return TracedRefit.of(fit, terms, float(neg_log_likelihood) - occam, occam, descent.r)


def _with_formula(script: Script, term: FormulaTerm, inputs: Any) -> Script:
    subject = term.subject
    script = replace(
        script, parameters={**script.parameters, **{c.name: c for c in term.constants}}
    )
    if subject.target is None:
        return replace(script, stand_ins={**script.stand_ins, subject.name: term})
    corrections = []
    for old in script.corrections:
        replaced = old.name == subject.name and not isinstance(old.term, FormulaTerm)
        gone = old.targets if old.factors else [subject.target]
        targets = tuple(UNUSED if replaced and t in gone else t for t in old.targets)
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
    return script.with_corrections([*corrections, new])


def _misfit(space: Discretization, descent: Descent) -> float:
    """Half the chi-squared of a fit, with the solution's prior only where it stands in for data."""
    if all(block.noisy or block.smooths for block in space.blocks):
        return descent.cost
    # An enforced equation settles the solution. How easily the net then follows it, or meets it
    # within the tolerance, says nothing about the formula.
    squares = [np.sum(descent.r[b.rows] ** 2) - b.size * b.exact for b in space.blocks]
    priors = np.sum(descent.z[space.layout.span(SOLUTION).stop :] ** 2)
    return float(np.sum(np.maximum(squares, 0)) + priors) / 2


def _inflation(space: Discretization, r: Array) -> float:
    products, total, count = 0.0, 0.0, 0
    for block in space.blocks:
        if block.noisy and block.size > 2:
            middle, half = extent(block.points)
            points, residuals = (block.points - middle) / half, r[block.rows]
            nearest = KDTree(points).query(points, 2)[1]
            other = np.where(
                nearest[:, 0] == np.arange(len(residuals)), nearest[:, 1], nearest[:, 0]
            )
            products, total, count = (
                products + residuals @ residuals[other],
                total + residuals @ residuals,
                count + len(residuals),
            )
    return inflation_of(products, total, count)


def _hidden_outputs(space: Discretization) -> set[str]:
    outputs, measured = set[str](), set[str]()
    for run in space.runs:
        names = run.space.problem.outputs
        outputs.update(names)
        for index, name in enumerate(names):
            if sum(b.size for b in run.space.blocks if b.measured and b.component == index) > 1:
                measured.add(name)
    return outputs - measured
