"""`CorrectedModel`: DeepXDE's model, with a discrepancy and a fast way to fit it."""

from contextlib import suppress
from dataclasses import asdict
from functools import partial
from glob import escape
from pathlib import Path
from typing import Any

import deepxde as dde
import numpy as np
import tensorflow as tf

from . import _archive
from ._messages import progress_bar, warn
from .problem import assembly
from .problem.arguments import Array, as_choice, as_fraction, as_integer, as_list, as_points
from .problem.guesses import Guesses
from .problem.pde import CorrectedPDE, CorrectedTimePDE, require_supported
from .problem.tracing import patched, self_contained
from .problem.unknowns import Parameter
from .solver import snapshot
from .solver.evaluation import DISCREPANCY
from .solver.fit import MAX_STEPS, Fit, default_tolerance, fit, improves
from .solver.layout import Layout
from .solver.objective import Problem
from .solver.report import FitReport, misfits, report, saved_report

_KERAS = ".weights.h5"


class CorrectedModel(dde.Model):
    """A `dde.Model` that learns a discrepancy and unknowns together with the solution.

    Train it with `fit`, or with `compile` and `train` as in DeepXDE.

    Parameters
    ----------
    data : CorrectedPDE or CorrectedTimePDE
        The problem.
    net : dde.nn.NN
        Your network for the solution. It stays `model.net`, and keeps its outputs.

    Attributes
    ----------
    report : FitReport or None
        The outcome of the latest `fit`.
    """

    def __init__(self, data: Any, net: Any) -> None:
        require_supported(data)
        if not isinstance(data, CorrectedPDE | CorrectedTimePDE):
            raise TypeError(
                "`data` must be a CorrectedPDE or a CorrectedTimePDE. For a problem that is "
                "already built, use correct(dde.Model(data, net))."
            )
        super().__init__(data, net)
        self._joint = assembly.assemble(data, net)
        assembly.check_observations(self._joint)

        def outputs(training: bool, inputs: tf.Tensor) -> tf.Tensor:
            with self_contained():
                return net(inputs, training=training)

        self.outputs = tf.function(outputs, autograph=False, reduce_retracing=True)
        self.report: FitReport | None = None
        self._guesses = Guesses()
        self._traced: tuple[tuple[Any, ...], Problem] | None = None
        # The latest fit, and the problem and the variables' contents that it holds for.
        self._fit: tuple[Fit, Problem, Problem, Array] | None = None
        # A fit that was made for a posterior and not taken on, with what it was made from.
        self._aside: tuple[Problem, int, Array, Fit, FitReport] | None = None
        self._has_weights = False
        self._verified_for: Any = None
        self._learn([])

    def fit(
        self,
        seed: int = 0,
        *,
        max_steps: int = MAX_STEPS,
        tolerance: float | None = None,
        warm_start: bool = False,
        progress: bool = True,
    ) -> FitReport:
        """Fit by Levenberg-Marquardt, with scales, weights and priors chosen from the problem.

        It needs no `compile`. Noisy data are fitted to their noise level and no further.

        Parameters
        ----------
        seed : int
            Chooses the starting weights. The same seed gives the same fit.
        max_steps : int
            A limit on the steps, 600 by default; the fit normally stops by itself well before it.
        tolerance : float, optional
            The misfit, relative to the size of each term, at which exact terms count as met.
            By default 1e-5 in float64 and 3e-5 in float32.
        warm_start : bool
            Start the solution from its present weights, such as those that `train` left.
        progress : bool
            Show a progress bar.
        """
        max_steps = as_integer("max_steps", max_steps, 1)
        problem = self._problem(verify=True)
        least = (
            default_tolerance(problem) if tolerance is None else as_fraction("tolerance", tolerance)
        )
        result, summary = self._solve(problem, seed, progress, max_steps, least, warm_start)
        self._adopt(problem, result, summary)
        for warning in summary.warnings:
            warn(warning)
        return summary

    @property
    def parameters(self) -> dict[str, Any]:
        """The present value of each `Parameter` and `dde.Variable`, by name."""
        return {name: p.numpy().tolist() for name, p in self._joint.parameters.items()}

    def predict(self, x: Any, operator: Any = None, callbacks: Any = None) -> Any:
        """The solution, or an operator of it, at points x of shape (N, dimension)."""
        try:
            return super().predict(as_points("x", x, self.data.geom.dim), operator, callbacks)
        finally:
            dde.grad.clear()

    def predict_discrepancy(self, x: Any) -> Array:
        """s at the points x: a column for each corrected equation, then for each condition."""
        problem = self._problem()
        points = as_points("x", x, self.data.geom.dim)
        s = problem.evaluator(DISCREPANCY, problem.layout.read(), points)
        if not self._has_weights:
            warn("The model is not fitted, so s is its random start. Call `fit` or `train` first.")
        return s.astype(dde.config.real(np))

    def compile(
        self,
        optimizer: Any,
        lr: float | None = None,
        loss: Any = "MSE",
        metrics: Any = None,
        decay: Any = None,
        loss_weights: Any = None,
        external_trainable_variables: Any = None,
        verbose: int = 1,
    ) -> None:
        """As in DeepXDE. The discrepancy and the unknowns are trained too, and add no loss term.

        DeepXDE's XLA switch is ignored: XLA can hang for good on a corrected system of equations.
        """
        # A script may hand back `model.external_trainable_variables`, which holds our own too.
        own = {id(variable) for variable in self._own_variables()}
        given = [v for v in as_list(external_trainable_variables) if id(v) not in own]
        self._learn(given)
        if not assembly.is_observed(self._joint):
            warn(assembly.NO_OBSERVATIONS)
        listed = {id(u) for u in (*given, *self.data.unknowns) if isinstance(u, tf.Variable)}
        variables = [u for u in self._joint.parameters.values() if id(u) in listed]
        variables += self._own_variables()
        with patched(dde.config, "xla_jit", False):
            super().compile(optimizer, lr, loss, metrics, decay, loss_weights, variables, verbose)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """As in DeepXDE: trains the solution, the discrepancy and the unknowns together."""
        if self.train_step is None:
            raise RuntimeError("Call `compile` before `train`, or use `fit`, which needs neither.")
        # DeepXDE keeps its own trace until the next `compile`, so ours need not be newer.
        problem = self._problem(verify=self._verified_for is not self.train_step)
        self._verified_for = self.train_step
        problem.residuals.require_finite(problem.residuals(problem.layout.read()))
        if nowhere := problem.residuals.unenforced():
            warn(nowhere)
        self._has_weights = True
        with self._guesses.kept(self._joint.parameters.values()):
            return super().train(*args, **kwargs)

    def save(self, save_path: Any, protocol: str = "backend", verbose: int = 0) -> str:
        """Save every net, every unknown and the latest fit, and return the file's path.

        As in DeepXDE, the iteration is added to the name: `save_path`-<iteration>.npz. Either
        `protocol` writes the same file.
        """
        as_choice("protocol", protocol, ("backend", "pickle"))
        path = f"{save_path}-{self.train_state.iteration}.npz"
        problem, result = self._current_fit() or (self._problem(), None)
        arrays = snapshot.pack(problem, problem.layout.read(), result)
        _archive.write(path, "model", {"report": self.report and asdict(self.report)}, arrays)
        if verbose > 0:
            print(f"Epoch {self.train_state.iteration}: saving model to {path} ...\n")
        return path

    def restore(self, save_path: Any, device: Any = None, verbose: int = 0) -> None:
        """Load what `save` wrote, or the solution's weights from a plain DeepXDE model's file.

        A name that a script spells out in DeepXDE's way, ending in .weights.h5, finds the .npz
        that `save` wrote in its place. A file for other nets or unknowns is refused. One for
        another equation or other data gives a warning, and its weights as a starting point.
        """
        path = _written_for(save_path)
        if not path.exists() and (saved := sorted(path.parent.glob(f"{escape(path.name)}-*.npz"))):
            raise FileNotFoundError(
                f"`save_path` is {path}, which does not exist. `save` adds the iteration to the "
                f"name and returns the result: pass one such as {saved[-1]}."
            )
        if path.name.endswith(_KERAS):
            super().restore(str(path), device, verbose)
            self._has_weights = True
            return
        if verbose > 0:
            print(f"Restoring model from {path} ...\n")
        header, arrays = _archive.read(path, "model")
        snapshot.require_same_networks(self._problem(verify=True), arrays, path)
        self._assign(arrays["model/values"], snapshot.frozen_values(arrays))
        problem, difference = snapshot.as_saved(self._problem(), arrays)
        if difference:
            warn(
                f"{path} comes from a different model: {difference}. Its weights are "
                "restored as a starting point; train again, or call fit(warm_start=True)."
            )
        elif header["report"]:
            self.report = saved_report(header["report"])
            if "fit/z" in arrays:
                result = snapshot.saved_fit(problem, arrays)
                self._fit = (result, problem, self._problem(), problem.layout.read())

    def _assign(self, values: Array, frozen: list[Array]) -> None:
        """Overwrite every weight, which ends the validity of any fit."""
        for variable, value in zip(self._joint.frozen_variables, frozen):
            variable.assign(value)
        with self._guesses.kept(self._joint.parameters.values()):
            self._problem().layout.write(values)
        self._fit, self.report, self._has_weights = None, None, True

    def _adopt(self, problem: Problem, result: Fit, summary: FitReport) -> None:
        """Take on a fit, which may have been made at other points."""
        self._assign(result.state.values, [value for _, value in problem.joint.frozen])
        self._fit, self.report = (result, problem, self._problem(), problem.layout.read()), summary

    def _learn(self, unknowns: list[Any]) -> None:
        """Take on more unknowns, and remember first guesses before training overwrites them."""
        known = {id(u) for u in (*self._joint.parameters.values(), *self._joint.functions)}
        if new := [unknown for unknown in unknowns if id(unknown) not in known]:
            self._joint = assembly.with_unknowns(self._joint, new)
        for unknown in self._joint.parameters.values():
            self._guesses.of(unknown)

    def _own_variables(self) -> list[Any]:
        """Those of each `Parameter`, discrepancy and `Function`, which DeepXDE does not know."""
        constants = [
            p._variable for p in self._joint.parameters.values() if isinstance(p, Parameter)
        ]
        terms = list(self._joint.terms.values())[1:]
        return constants + [variable for term in terms for variable in term.trainable_variables]

    def _problem(self, verify: bool = False) -> Problem:
        """The traced problem, made anew if the points, the unknowns or a transform changed.

        A trace holds the constants that the equation closes over. `verify` looks for a change
        in those too, at the cost of one more trace.
        """
        data = self.data
        transforms = [getattr(self.net, f"_{side}_transform", None) for side in ("input", "output")]
        key = (self._joint, data.train_x, data.pde, data.auxiliary_var_fn, *transforms)
        if self._traced is not None:
            before, problem = self._traced
            same = all(a is b for a, b in zip(key, before)) and problem.joint.data.bcs == list(
                data.bcs
            )
            same = same and all(np.array_equal(v.numpy(), a) for v, a in problem.joint.frozen)
            if same and (not verify or problem.is_current()):
                return problem
        self._traced = (key, Problem(Layout(self._joint)))
        return self._traced[1]

    def _start(self, problem: Problem) -> Array:
        """The present values, with the parameters at their first guesses."""
        values = problem.layout.read()
        for name, unknown in problem.joint.parameters.items():
            values[problem.layout.span(name)] = self._guesses.of(unknown)
        return values

    def _solve(
        self, problem: Problem, seed: int, progress: bool, max_steps: int, least: float, warm: bool
    ) -> tuple[Fit, FitReport]:
        rng = np.random.default_rng(as_integer("seed", seed))
        if not assembly.is_observed(problem.joint):
            raise ValueError(assembly.NO_OBSERVATIONS)
        if nowhere := problem.residuals.unenforced():
            raise ValueError(nowhere)
        values = problem.layout.read() if warm else self._start(problem)
        history: list[list[float]] = []
        with progress_bar("fit", None, progress) as bar, problem.threads():

            def on_step(r: Array) -> None:
                history.append(misfits(problem.blocks, r))
                bar.update()

            result = fit(problem, values, rng, max_steps, least, warm=warm, on_step=on_step)
            return result, report(problem, result, history)

    def _current_fit(self) -> tuple[Problem, Fit] | None:
        """The latest fit and its problem, unless the model has changed since."""
        if self._fit is None:
            return None
        result, fitted, problem, values = self._fit
        current = problem is self._problem() and np.array_equal(values, problem.layout.read())
        return (fitted, result) if current else None

    def _fitted(self, seed: int, progress: bool) -> tuple[Problem, Fit, FitReport]:
        """A fit of the model as it stands. Weights that the user has trained stay as they are."""
        problem = self._problem(verify=True)
        if (current := self._current_fit()) and self.report:
            return *current, self.report
        values, aside = problem.layout.read(), self._aside
        if aside and aside[0] is problem and aside[1] == seed and np.array_equal(aside[2], values):
            return problem, *aside[3:]
        solve = partial(self._solve, problem, seed, progress, MAX_STEPS, default_tolerance(problem))
        result, summary = solve(warm=False)
        if not self._has_weights:
            self._adopt(problem, result, summary)
            return problem, result, summary
        if summary.warnings:  # training may have found a better minimum than the guesses lead to
            with suppress(FloatingPointError):
                trained = solve(warm=True)
                if improves(problem, trained[0], result):
                    result, summary = trained
        self._aside = (problem, seed, values, result, summary)
        return problem, result, summary


def _written_for(name: Any) -> Path:
    """The file that `save` wrote where DeepXDE would have written this one, if it is newer."""
    path = Path(name)
    ours = path.with_name(path.name.removesuffix(_KERAS) + ".npz")
    newer = ours.exists() and (not path.exists() or ours.stat().st_mtime >= path.stat().st_mtime)
    return ours if newer and (path.name.endswith(_KERAS) or not path.exists()) else path


def as_model(model: Any) -> CorrectedModel:
    """The user's `model` argument, checked."""
    if not isinstance(model, CorrectedModel):
        raise TypeError(
            f"`model` is {type(model).__name__}; expected a CorrectedModel. For a dde.Model, "
            "call correct(model) first."
        )
    return model
