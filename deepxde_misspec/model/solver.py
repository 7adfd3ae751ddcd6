"""The integrator's fits of a DeepXDE model: how the model takes them on, and predicts with them."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from .. import _archive
from .._backend import dde
from ..backend.prediction import differentiable
from ..backend.script import Script
from ..backend.spline import standing_for
from ..discretization.base import Discretization
from ..estimation.shooting.bases import unbounded
from ..estimation.shooting.paths import Solution
from ..estimation.shooting.residuals import plain_misfits
from ..estimation.shooting.starts import first_values
from ..estimation.summary import DECISIVE
from ..linalg.arrays import Array
from ..networks.nearest import nearest_solution, nearest_term
from ..problem.magnitudes import magnitudes
from ..problem.value import derivative
from ..readers.deepxde.statement import ModelStatement, by_tensorflow
from .integrated import Integrated, Solved, difference, unpacked
from .prediction import corrections

_POINTS = 150  # to which a net is fitted


class ModelSolver(Integrated):
    statement: ModelStatement

    def __init__(self, statement: ModelStatement, fitter: Any) -> None:
        super().__init__(statement)
        self._fitter = fitter

    def present(self) -> Array | None:
        """The values of the latest fit, with those that the user's variables hold now."""
        problem = self.statement.problem
        if problem.terms:
            return None
        found = (
            self.latest.fit.point.values.copy()
            if self.latest
            else first_values(problem, magnitudes(problem))
        )
        for variable, place in self.statement.assignments(np.arange(len(found))):
            found[int(place)] = variable.numpy()
        return found

    def fitted(self, seed: int, progress: bool) -> Solved:
        """Weights that the user has trained stay as they are."""
        if self.latest is None:
            solved = self.solve(seed, progress)
            # Training may have found a better minimum than the guesses lead to.
            if (
                self._fitter.has_weights
                and solved.report.warnings
                and (start := self.present()) is not None
            ):
                with suppress(FloatingPointError):
                    trained = self.solve(seed, progress, start=start)
                    solved = trained if trained.fit.cost < solved.fit.cost - DECISIVE else solved
            self.resume(solved)
        assert self.latest is not None
        return self.latest

    def resume(self, solved: Solved) -> None:
        self.latest = self.latest or solved
        if not self._fitter.has_weights:
            self.adopt(self.latest)

    def adopt(self, solved: Solved, nearest: bool = True) -> None:
        for run, fitter in enumerate(self._fitter.runs().values()):
            fitter.hold_solution(solved, run, nearest)
        self.latest, self._fitter.latest, self._fitter.report = solved, None, solved.report

    def adopted(self) -> Solved | None:
        """The latest fit, if all runs still predict with it."""
        held = [fitter.held() for fitter in self._fitter.runs().values()]
        return self.latest if all(kept and kept.solved is self.latest for kept in held) else None


def restored_run(
    solver: ModelSolver, header: dict[str, Any], arrays: _archive.Arrays
) -> tuple[Solved, str | None]:
    """The fit in a model's file, and how it differs from this model."""
    solved = unpacked(solver.statement, header["integrated"], arrays)
    return solved, difference(solved.fit.problem, solver.statement)


@dataclass(frozen=True, eq=False)
class Held:
    """One run of a fit, which predicts in the place of a model's net."""

    solved: Solved
    run: int
    net: Any  # what that held at the time

    def _at(self, x: Array, columns: Any) -> Array:
        times = self.solved.statement.times(self.solved.fit.problem.runs[self.run], x)
        return self.solved.at(self.run, times, columns)

    def derivative(self, x: Array, orders: tuple[int, ...]) -> Array:
        columns = [derivative(i, orders[0]) for i in range(len(self.solved.fit.problem.states))]
        return self.solved.at(self.run, x[:, 0].astype(float), columns)

    def discrepancies(self, x: Array) -> Array:
        return self._at(x, corrections(self.solved.fit.problem))

    def predict(self, model: Any, x: Array, operator: Any, callbacks: Sequence[Any] | None) -> Any:
        """As DeepXDE's `predict`, whose callbacks call the net."""
        outputs, watchers = (
            len(self.solved.fit.problem.states),
            dde.callbacks.CallbackList(callbacks),
        )
        stand_in = partial(standing_for, model.net, differentiable(self.derivative, outputs, None))
        with stand_in() if callbacks else nullcontext():
            watchers.set_model(model)
            watchers.on_predict_begin()
        if operator is None:
            found = self._at(x, self.solved.fit.problem.outputs).astype(dde.config.real(np))
        else:
            found = self._operator(model._script, x, operator)  # noqa: SLF001
        with stand_in() if callbacks else nullcontext():
            watchers.on_predict_end()
        return found

    def _operator(self, script: Script, x: Array, operator: Any) -> Any:
        """In the structure that it returns."""
        columns, shapes = self.solved.statement.shaped(self.run, operator)  # type: ignore[attr-defined]
        if columns is None:
            found = by_tensorflow(script, partial(script.apply, operator), x, self.derivative)()
            return tf.nest.map_structure(np.asarray, found)
        table, like = self._at(x, columns).astype(dde.config.real(np)), tf.nest.flatten(shapes)
        parts = np.split(
            table, np.cumsum([np.prod(array.shape[1:], dtype=int) for array in like])[:-1], axis=1
        )
        return tf.nest.pack_sequence_as(
            shapes, [a.reshape(-1, *model.shape[1:]) for a, model in zip(parts, like)]
        )

    def losses(self) -> Array:
        """DeepXDE's terms, for each step and for the result."""
        fit = self.solved.fit
        misfits = (*fit.history, plain_misfits(fit.objective, fit.point.predictions.values))
        return np.array([self.solved.statement.losses(misfit, self.run) for misfit in misfits])  # type: ignore[attr-defined]


def nearest_to(home: Discretization, solved: Solved, run: int) -> Array:
    """Values for the user's nets, with which they come nearest to an integrator's fit."""
    fit, values = solved.fit, home.layout.read()
    problem, (low, high) = fit.problem, fit.problem.runs[run].reach or (0, 1)
    x = np.linspace(low, high, _POINTS)[:, None]
    x = np.unique(
        np.vstack([x, np.quantile(problem.runs[run].times, np.linspace(0, 1, 30))[:, None]]), axis=0
    )
    with home.threads():
        if home.traits.in_weights:
            y = solved.at(run, x[:, 0], problem.outputs, quiet=True)
            finite = np.isfinite(y).all(axis=1)
            values[home.weights] = nearest_solution(home, values, x[finite], y[finite])
        for name in dict.fromkeys(term.name for term in problem.terms if term.source_of is None):
            indices = [index for index, term in enumerate(problem.terms) if term.name == name]
            term = problem.terms[indices[0]]
            # Beside a Spline nothing trains, and only a Function can be called by its user.
            if term.arguments and not home.traits.in_weights:
                continue
            along = Solution(fit.objective, fit.point, fit.minimum.errors.forcing, fit.tolerance)
            calls = [problem.calls(index)[0] for index in indices]
            y = unbounded(term, along(calls))
            y = y * [term.shares[i] for i in term.among] if term.among else y
            values[home.layout.span(name)] = nearest_term(home, name, along(calls[0].args), y)
    return values
