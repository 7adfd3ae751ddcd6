"""Formulas in a problem that the integrator solves."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ..estimation.shooting.bases import bare, carried, objective_like, with_basis, with_body
from ..estimation.shooting.descent import descend
from ..estimation.shooting.error_models import likeliest
from ..estimation.shooting.fit import ShootingFit, polished
from ..estimation.shooting.linearisation import Linearisation
from ..estimation.shooting.objective import Objective
from ..estimation.shooting.residuals import misfit_share
from ..estimation.shooting.starts import ROUGH, Search
from ..estimation.shooting.terms import NEAR, size_of
from ..estimation.summary import FitReport, Status
from ..expression.derivatives import partial_derivatives
from ..expression.graph import ZERO, Node, apply, constant, nodes_of, substituted
from ..lack_of_fit.integrated import hidden_states, outcome_of
from ..linalg.arrays import Array, rms
from ..linalg.machine import blas_threads
from ..model.integrated import Solved
from ..posterior.base import Posterior
from ..posterior.samples import Samples
from ..posterior.shooting.laplace import laplace_draws
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.arguments import as_integer
from ..problem.formulas import in_symbols
from ..problem.statement import offered
from ..problem.value import TIME, Problem, Term, Unknown, argument, parameter
from .bending import bent
from .formulas.formula import Formula
from .refit import DRAWS, ON_NODES, Refit, Refitter, absorbed, excess_of, inflation_of
from .screen import Screen
from .subject import DRAWS as BAND_DRAWS
from .subject import POINTS, Subject, mimicking, prior_widths
from .written import Written, numbers_of

_STEPS, _MIXED_STEPS = 100, 12  # beside random effects a step costs ten times as much
_HOPELESS = 30.0  # nats behind the start, from which such a fit is not worth further steps
_MANY, _LIKELY = 8, 5  # inputs: beyond the former, products are formed only of so many


def refitter_of(
    posterior: IntegratedPosterior, target: Any, equation: int | None, inputs: Any, replaced: Any
) -> "IntegratedRefitter | None":
    """For the arguments of `discover`. None if one of the user's functions is opaque."""
    problem, statement = posterior.solved.fit.problem, posterior.solved.statement
    indices = [i for i, term in enumerate(problem.terms) if term.arguments]
    indices = indices if indices and target is None else posterior.terms_named(target)
    if not problem.terms[indices[0]].arguments and (replaced is not None or equation is not None):
        raise ValueError("`replace` and `equation` apply to a discrepancy, not to a Function.")
    if equation is not None:
        names, equation = (
            list(dict.fromkeys(problem.terms[i].name for i in indices)),
            as_integer("equation", equation),
        )
        if not (
            indices := [i for i in indices if any(problem.terms[i].shares[equation : equation + 1])]
        ):
            raise ValueError(f"`equation` is {equation}, which no discrepancy of {names} corrects.")
    if replaced is not None and len(indices) > 1:
        raise ValueError("`replace` stands in one equation; say which with `equation=`.")
    named = {} if inputs is None else statement.inputs(inputs)
    gone = [ZERO] if replaced is None else statement.columns(problem, 0, replaced)
    if named is None or gone is None:
        return None
    terms = {index: _restated(problem.terms[index], named, gone[0]) for index in indices}
    return IntegratedRefitter(posterior, terms)


def _restated(term: Term, named: dict[str, Node], gone: Node) -> Term:
    """With the inputs that its formulas get, and the part of a residual that they replace."""
    if not term.arguments:
        if named and len(named) != len(term.labels):
            raise ValueError(
                f"`inputs` gives {len(named)} column(s); expected {len(term.labels)}, one for each "
                f"argument of the Function {term.name!r}."
            )
        return replace(term, labels=tuple(named) or term.labels)
    # `check` offers a term the time too. Formulas get it only if the term took it.
    used = [term.arguments[node.data] for node in nodes_of([term.body], "argument")]
    idle = TIME if term.auto and TIME not in used else None
    named = named or {
        n: argument for n, argument in zip(term.labels, term.arguments) if argument != idle
    }
    gone = gone / next(filter(None, term.shares))
    return replace(term, labels=tuple(named), arguments=tuple(named.values()), replaced=gone)


def _subject(posterior: IntegratedPosterior, index: int, term: Term) -> Subject:
    """`term` is the restated one."""
    solution, fit, statement = posterior.solution, posterior.solved.fit, posterior.solved.statement
    problem, call = fit.problem, fit.problem.calls(index)[0]
    seen = solution(term.arguments or call.args)
    rows = np.flatnonzero(solution([term.gate])[:, 0])
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, POINTS).astype(int))]
    table, times = seen[rows], np.concatenate(solution.times)
    runs = np.repeat(np.arange(len(problem.runs)), list(map(len, solution.times)))
    few = posterior.spaced(BAND_DRAWS)
    band = np.concatenate(
        [
            few.part(i).at(times[rows][runs[rows] == i], [call + term.replaced])
            for i in np.unique(runs[rows])
        ],
        axis=1,
    )
    free = {
        unknown.name: place
        for place, unknown in enumerate(problem.parameters)
        if unknown.name in problem.reported
        and unknown.prior is None
        and unknown.name not in term.labels
    }
    residuals, curves, size = [s.residual for s in problem.states], np.zeros((0, len(rows))), 0.0
    shares = {equation: share for equation, share in enumerate(term.shares) if share}
    if shares:
        size = size_of(residuals[next(iter(shares))], solution) / 4
    if shares and free:
        slopes = partial_derivatives(
            problem.evaluated(residuals), list(map(parameter, free.values()))
        )
        curves = mimicking(
            np.array([solution(slope)[rows] for slope in slopes]), np.array(term.shares)
        )
    values = {name: fit.point.values[place] for name, place in problem.reported.items()}
    run_names = statement.names_in(0)
    stated = substituted(residuals, dict.fromkeys(problem.sources.values(), ZERO))  # as written
    equations = in_symbols(statement, problem, [*stated, term.replaced, *term.arguments])
    written = Written(
        equations[: len(residuals)],
        (problem.time,),
        dict(zip(map(sympy.Symbol, term.labels), equations[len(residuals) + 1 :])),
        equations[len(residuals)],
        shares,
        numbers_of({name: value for name, value in values.items() if run_names.get(name) == name}),
        free,
        statement.names_outputs,
    )
    seen = np.where(abs(seen) < 1e-9 * np.ptp(seen, axis=0), 0.0, seen)  # zero but for rounding
    return Subject(
        term.name,
        ("equation", next(iter(shares))) if shares else None,
        dict.fromkeys(np.unique(runs[rows]).tolist(), term.arguments),
        term.replaced,
        dict(zip(term.labels, table.T)),
        Samples(band),
        max(size, rms(band.mean(axis=0))),
        {("equation", i): share for i, share in shares.items()},
        curves,
        written,
        term.bounds,
        {n: (float(x.min()), float(x.max())) for n, x in zip(term.labels, seen.T)},
        tuple(fit.location.inputs)[:_LIKELY] if fit.location and len(term.labels) > _MANY else (),
    )


class IntegratedRefitter(Refitter):
    is_ode = True

    def __init__(self, posterior: IntegratedPosterior, terms: dict[int, Term]) -> None:
        """`terms` are those that formulas are sought for, restated, by their indices."""
        self.posterior, self._terms = posterior, terms
        self._source, self._statement = posterior.solved.fit, posterior.solved.statement
        self.subjects = [_subject(posterior, *term) for term in terms.items()]
        problem = self._source.problem
        self.hidden = {problem.states[index].name for index in hidden_states(problem)}
        self.inflation = _inflation(self._source)
        every = tuple(terms.get(index, term) for index, term in enumerate(problem.terms))
        self._problem = bare(replace(problem, terms=every))
        for index, term in enumerate(problem.terms):
            if term.basis and index not in terms:
                self._problem = with_basis(self._problem, index, term.basis)

    def __call__(self, formulas: Sequence[Formula], near: Refit | None = None) -> Refit | None:
        problem, starts, names = self._problem, dict[str, float](), list[list[str]]()
        for place, (index, formula, label) in enumerate(zip(self._terms, formulas, self.labels())):
            subject = self.subjects[place]
            names.append([f"{label}: {name}" for name in formula.free_constants])
            problem = _with_formula(problem, index, subject, formula, names[-1])
            free = (problem.parameters[i] for i in subject.written.free.values())
            bounds = {unknown.name: np.array([unknown.lower, unknown.upper]) for unknown in free}
            starts |= dict(zip(names[-1], formula.values))
            starts |= absorbed(subject, place, formula, near, bounds)
        start = near.fit if near else self._source
        values = carried(start.problem, start.point.values, problem)
        values[[problem.reported[name] for name in starts]] = list(starts.values())
        with np.errstate(all="ignore"), suppress(FloatingPointError), blas_threads(1):
            objective = objective_like(self._source.objective, problem)
            return self._refit(_descended(objective, values, start), formulas, names)
        return None

    def _refit(
        self, fit: ShootingFit, formulas: Sequence[Formula], names: list[list[str]]
    ) -> Refit:
        problem = fit.problem
        values = {name: fit.point.values[place] for name, place in problem.reported.items()}
        fitted = tuple(
            subject.knowledge.penalised(
                replace(
                    formula,
                    values=tuple(float(values[n]) for n in (*name, *map(str, formula.tied))),
                )
            )
            for subject, formula, name in zip(self.subjects, formulas, names)
        )
        # Wide priors on the equation's own parameters are no part of the comparison.
        widths, proper = fit.objective.prior_widths(fit.point), fit.objective.transform.has_prior
        constants = [problem.reported[name] for group in names for name in group]
        scalars = np.r_[problem.free_places, constants].astype(int)
        covariance = likeliest(fit.models).covariance[np.ix_(scalars, scalars)]
        occam = np.linalg.slogdet(covariance)[1] / 2 - np.log(widths[constants]).sum()
        return Refit(
            fit,
            self.subjects,
            fitted,
            tuple(names),
            values,
            fit.cost - float(np.log(widths[~proper]).sum()),
            float(np.nan_to_num(occam, neginf=-1e3)),
            float(np.sum(fit.minimum.squares.residuals**2)),
            fit.status not in (Status.STEP_LIMIT, Status.TIME_LIMIT),
        )

    def _places(self, refit: Refit, index: int) -> list[int]:
        """Where one formula's constants and tied parameters stand among the values."""
        names = (*refit.names[index], *map(str, refit.formulas[index].tied))
        return [refit.fit.problem.reported[name] for name in names]

    def screen(self, refit: Refit, index: int, formulas: list[Formula]) -> Screen:
        fit, subject, term = refit.fit, self.subjects[index], list(self._terms.values())[index]
        held, runs = self._places(refit, index), list(subject.runs)
        linear = Linearisation(fit.objective, fit.point, fit.minimum.errors, fit.tolerance, held)
        table = linear.responses.table([TIME, *term.arguments], runs)

        def projected(curves: Array) -> Array:
            return np.column_stack(
                [linear.left, linear.visible(curves, np.array([term.shares]), runs)]
            )

        estimated = int(fit.objective.counts @ fit.objective.estimated)
        return Screen(
            subject,
            refit.formulas[index],
            formulas,
            table[:, 1:],
            table[:, :1],
            projected,
            estimated,
        )

    def chi_squared(self, refit: Refit, weights: Refit) -> float:
        errors = weights.fit.minimum.errors.independent
        return float(np.sum(refit.fit.objective.weighted(refit.fit.point, errors).residuals ** 2))

    def temperature(self, best: Refit) -> float:
        problem = self._source.problem
        if problem.forced or any(sensor.correlated for sensor in problem.sensors):
            return 1.0  # what a formula misses is then left to the errors
        free = self._source.objective.weighted(self._source.point, self._source.minimum.errors)
        excess = excess_of(best.chi2, float(np.sum(free.residuals**2)), len(free.residuals))
        return excess * _inflation(best.fit)

    def posterior_with(self, refit: Refit, seed: int, temperature: float) -> Posterior:
        models = [
            replace(model, covariance=temperature * model.covariance) for model in refit.fit.models
        ]
        draws = laplace_draws(replace(refit.fit, models=models), DRAWS, seed)
        for index, subject in enumerate(self.subjects):
            places, columns = self._places(refit, index), list(subject.columns.values())
            moves = bent(
                refit.formulas[index], columns, draws.values[:, places] - draws.centre[places]
            )
            transform = refit.fit.objective.transform
            draws.values[:, places] = np.clip(
                draws.centre[places] + moves, transform.lower[places], transform.upper[places]
            )
        diagnostics = replace(
            self.posterior.diagnostics,
            method="laplace",
            draws=DRAWS,
            chains=1,
            converged=refit.finished,
        )
        return IntegratedPosterior(Solved(self._statement, refit.fit), draws, diagnostics)

    def p_value(self, refit: Refit, seed: int) -> float:
        inputs = list(offered(self._source.problem).values())
        return outcome_of(refit.fit, inputs, np.random.default_rng(seed)).p

    def report(self, refit: Refit) -> FitReport:
        return Solved(self._statement, refit.fit).report


def _with_formula(
    problem: Problem, index: int, subject: Subject, formula: Formula, names: list[str]
) -> Problem:
    """It is cut off at the bounds of a Function."""
    widths = prior_widths(subject, formula)
    constants = [Unknown(name, 0.0, width=width, term=index) for name, width in zip(names, widths)]

    def body(first: int) -> Node:
        places = [
            *range(first, first + len(names)),
            *(subject.written.free[symbol.name] for symbol in formula.tied),
        ]
        inputs = list(map(argument, range(len(formula.inputs))))
        found = constant(formula.evaluate(inputs, list(map(parameter, places)), ON_NODES))
        for cut, bound in zip(("maximum", "minimum"), subject.bounds):
            found = apply(cut, found, bound) if np.isfinite(bound) else found
        return found

    return with_body(problem, index, constants, body)


def _descended(objective: Objective, values: Array, start: ShootingFit) -> ShootingFit:
    """Under the errors of the start. If the solution then is lost, it is led in."""
    z, errors = objective.transform.inverse(values), start.minimum.errors
    steps = _MIXED_STEPS if objective.effects else _STEPS
    found = descend(objective, z, errors, ROUGH, steps // 2, 0.02)
    lost = max(NEAR, 2 * misfit_share(start.objective, start.minimum))
    if not objective.effects and (found is None or misfit_share(objective, found) > lost):
        led = Search(objective, np.random.default_rng(0), steps // 2, None).led_in(z)
        found = min(filter(None, [found, led]), key=lambda fitted: fitted.cost, default=None)
    if found is None:
        raise FloatingPointError("the equations could not be solved")
    if objective.effects and found.cost > start.minimum.cost + _HOPELESS:
        steps = 0
    return polished(objective, found, steps, start.tolerance, None)


def _inflation(fit: ShootingFit) -> float:
    previous, gaps = fit.objective.neighbours
    r, linked = fit.minimum.squares.residuals[: len(gaps)], np.isfinite(gaps)
    return inflation_of(float((r * r[previous])[linked].sum()), float(r @ r), len(r))
