"""`CorrectedModel`: DeepXDE's model, with a discrepancy and a fast way to fit it."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import sympy
import tensorflow as tf
from numpy.typing import ArrayLike

from .._backend import dde
from .._deadline import limited_to
from .._messages import warn, without_numpy_warnings
from .._types import Net, OperatorLike, PDEData
from ..backend import assembly
from ..backend.prediction import differentiable
from ..backend.readings import written_equations
from ..backend.script import Script, output_transform
from ..backend.spline import Spline, standing_for
from ..backend.tracing import patched, self_contained
from ..discretization.code import DISCREPANCY, SOLUTION_VALUES
from ..discretization.collocation.refusal import NoSpline
from ..estimation.summary import MAX_STEPS, FitReport
from ..linalg.arrays import Array
from ..problem.arguments import as_choice, as_list, as_points
from ..problem.pde import CorrectedPDE, CorrectedTimePDE, require_supported
from ..problem.unknowns import Parameter, variable_of
from ..warnings import DiscretizationWarning, SetupWarning
from . import storage
from .fitted import Fitted, fit_and_report
from .fitter import Fitter
from .history import losses_in, with_fit
from .solver import Held


class CorrectedModel(Fitted, dde.Model):
    """A `dde.Model` that learns a discrepancy and unknowns together with the solution.

    Train it with `fit`, or with `compile` and `train` as in DeepXDE.

    Parameters
    ----------
    data : CorrectedPDE or CorrectedTimePDE
        The problem.
    net : dde.nn.NN or Spline
        Your network for the solution. It stays `model.net`, and keeps its outputs.

    Attributes
    ----------
    equations : list of sympy.Expr
        The residuals as you wrote them. An output is an undefined function of the coordinates, a
        `Parameter` the symbol of its name, and an operation that SymPy lacks is an undefined
        function.
    report : FitReport or None
        The outcome of the latest `fit`.
    losshistory, train_state
        As in DeepXDE, for `dde.utils.saveplot`. After `fit` they go on with its steps, as the mean
        square of each term, and end at its solution. `train` goes on from its own last step.
    """

    def __init__(self, data: PDEData, net: Net) -> None:
        require_supported(data)
        if not isinstance(data, CorrectedPDE | CorrectedTimePDE):
            raise TypeError(
                "`data` must be a CorrectedPDE or a CorrectedTimePDE. For a problem that is "
                "already built, use correct(dde.Model(data, net))."
            )
        self._fitter = Fitter(assembly.assemble(data, net))
        self._before_training: Any = None  # the fit that the latest `train` found
        self._fit_records: tuple[Any, dde.model.LossHistory, dde.model.TrainState] | None = None
        super().__init__(data, net)
        assembly.check_observations(self._script)

        def outputs(training: bool, inputs: tf.Tensor) -> tf.Tensor:
            with self_contained():
                return net(inputs, training=training)

        self.outputs = tf.function(outputs, autograph=False, reduce_retracing=True)
        self._verified_for: Any = None

    @property
    def _script(self) -> Script:
        return self._fitter.script

    @property
    def losshistory(self) -> dde.model.LossHistory:
        return self._records()[0]

    @losshistory.setter
    def losshistory(self, history: dde.model.LossHistory) -> None:
        self._losshistory, self._fit_records = history, None

    @property
    def train_state(self) -> dde.model.TrainState:
        return self._watched or self._records()[1]

    @train_state.setter
    def train_state(self, state: dde.model.TrainState) -> None:
        self._train_state, self._fit_records = state, None

    def _records(self) -> tuple[dde.model.LossHistory, dde.model.TrainState]:
        """Those of a fit are made when they are asked for, since they take a prediction."""
        fit, trained = self._fitter.last_fit, (self._losshistory, self._train_state)
        if fit is None or fit is self._before_training:
            return trained
        if self._fit_records is None or self._fit_records[0] is not fit:
            losses = fit.losses() if isinstance(fit, Held) else losses_in(fit)
            self._fit_records = (fit, *with_fit(self, losses, *trained))
        return self._fit_records[1:]

    @without_numpy_warnings
    def fit(
        self,
        seed: int = 0,
        *,
        max_steps: int = MAX_STEPS,
        tolerance: float | None = None,
        warm_start: bool = False,
        refine: bool = True,
        time_limit: float | None = None,
        progress: bool = True,
        callbacks: Sequence[Any] | None = None,
    ) -> FitReport:
        """Fit by Levenberg-Marquardt, with scales, weights and priors chosen from the problem.

        It needs no `compile`, and of one it heeds only this: a condition whose loss weight is zero
        is left out. Noisy data are fitted to their noise level and no further.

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
        refine : bool
            Solve an initial value problem with the integrator, and another ODE with a spline. For
            a PDE, measure whether the net moves the answer; if it does, or is too large to solve
            with, use a spline where one applies, and otherwise a wider net.
            `predict` and the posteriors then use that, and your net gets the nearest
            fit to it. With False the nets alone are used, as in the paper.
        time_limit : float, optional
            Seconds. When they run out, the fit returns its best so far, with a warning.
        progress : bool
            Show a progress bar.
        callbacks : list of dde.callbacks.Callback, optional
            As for `train`. Each step of the solver is an iteration, and the result is the last.
            They see each step's parameters and losses; the nets get their weights at the end.
        """
        with limited_to(time_limit):
            return fit_and_report(
                self,
                seed,
                max_steps,
                tolerance,
                warm_start,
                refine,
                progress,
                callbacks,
                self._train_state.iteration,
            )

    @property
    def report(self) -> FitReport | None:
        return self._fitter.report

    @property
    def equations(self) -> list[sympy.Expr]:
        return written_equations(self._script)

    @property
    def parameters(self) -> dict[str, Any]:
        """The present value of each `Parameter` and `dde.Variable`, by name."""
        return {name: p.numpy().tolist() for name, p in self._script.parameters.items()}

    def predict(
        self, x: ArrayLike, operator: OperatorLike = None, callbacks: Sequence[Any] | None = None
    ) -> Any:
        """The solution, or an operator of it, at points x of shape (N, dimension)."""
        points = as_points("x", x, self.data.geom.dim)
        if held := self._fitter.held():
            return held.predict(self, points, operator, callbacks)
        try:
            if (solution := self._fitter.solution()) is not None:
                return self._predict_by(*solution, points, operator, callbacks)
        except NoSpline as error:  # an operator that only the net can follow
            if isinstance(self.net, Spline):
                raise
            warn(
                f"The fitted spline cannot give this `operator`: {error.reason}. The result is "
                "your net's, which only approximates the fit. Use fit(refine=False) to fit the "
                "net itself.",
                DiscretizationWarning,
            )
        try:
            return super().predict(points, operator, callbacks)
        finally:
            dde.grad.clear()

    def _predict_by(
        self,
        space: Any,
        values: Array,
        x: Array,
        operator: OperatorLike,
        callbacks: Sequence[Any] | None,
    ) -> Any:
        def in_place() -> Any:
            """DeepXDE's callbacks call the net."""
            if not callbacks or space.traits.in_weights:
                return nullcontext()
            spline, transform = partial(space.derivative, values), output_transform(self.net)
            return standing_for(
                self.net, differentiable(spline, space.problem.component_count, transform)
            )

        watchers = dde.callbacks.CallbackList(callbacks)
        with in_place():
            watchers.set_model(self)
            watchers.on_predict_begin()
        if operator is None:
            found = space.evaluator(SOLUTION_VALUES, values, x).astype(dde.config.real(np))
        else:
            found = space.evaluator.as_returned(operator, values, x)
        space.warn_if_outside(x)
        with in_place():
            watchers.on_predict_end()
        return found

    def predict_discrepancy(self, x: ArrayLike) -> Array:
        """s at the points x: a column for each corrected equation, then for each condition."""
        points = as_points("x", x, self.data.geom.dim)
        if held := self._fitter.held():
            return held.discrepancies(points).astype(dde.config.real(np))
        fitted_space = self._fitter.space()
        space, values = self._fitter.solution() or (fitted_space, fitted_space.layout.read())
        s = space.evaluator(DISCREPANCY, values, points)
        if not self._fitter.has_weights:
            warn(
                "The model is not fitted, so s is its random start. Call `fit` or `train` first.",
                SetupWarning,
            )
        return s.astype(dde.config.real(np))

    def compile(
        self,
        optimizer: Any,
        lr: float | None = None,
        loss: Any = "MSE",
        metrics: Any = None,
        decay: Any = None,
        loss_weights: Sequence[float] | None = None,
        external_trainable_variables: Any = None,
        verbose: int = 1,
    ) -> None:
        """As in DeepXDE. The discrepancy and the unknowns are trained too, and add no loss term.

        DeepXDE's XLA switch is ignored: XLA can hang for good on a corrected system of equations.
        """
        require_net(self.net)
        # A script may hand back `model.external_trainable_variables`, which holds our own too.
        ours = {id(variable) for variable in self._own_variables()}
        given = [v for v in as_list(external_trainable_variables) if id(v) not in ours]
        self._fitter.learn(given)
        if not assembly.is_observed(self._script):
            warn(assembly.NO_OBSERVATIONS)
        if self._script.pinned and self._script.parameters:
            warn(
                "`train` moves the parameters with s, which is then not orthogonal. Use `fit`.",
                SetupWarning,
            )
        listed = {id(u) for u in (*given, *self.data.unknowns) if isinstance(u, tf.Variable)}
        variables = [u for u in self._script.parameters.values() if id(u) in listed]
        variables += self._own_variables()
        with patched(dde.config, "xla_jit", False):
            super().compile(optimizer, lr, loss, metrics, decay, loss_weights, variables, verbose)
        self._fitter.loss_weights = loss_weights

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """As in DeepXDE: trains the solution, the discrepancy and the unknowns together."""
        require_net(self.net)
        if self.train_step is None:
            raise RuntimeError("Call `compile` before `train`, or use `fit`, which needs neither.")
        # DeepXDE keeps its own trace until the next `compile`, so ours need not be newer.
        space = self._fitter.space(verify=self._verified_for is not self.train_step)
        self._verified_for = self.train_step
        space.require_finite(space.residuals(space.layout.read()))
        if nowhere := space.unenforced():
            warn(nowhere)
        self._before_training = self._fitter.last_fit
        with self._fitter.training():
            return super().train(*args, **kwargs)

    def save(
        self,
        save_path: str,
        protocol: str = "backend",
        verbose: int = 0,
        *,
        use_iteration_suffix: bool = True,
    ) -> str:
        """Save every net, every unknown and the latest fit, and return the file's path.

        As in DeepXDE, the iteration is added to the name: `save_path`-<iteration>.npz, unless
        `use_iteration_suffix` is false. Either `protocol` writes the same file.
        """
        as_choice("protocol", protocol, ("backend", "pickle"))
        path = f"{save_path}{f'-{self._train_state.iteration}' * bool(use_iteration_suffix)}.npz"
        storage.save(self._fitter, path)
        if verbose > 0:
            print(f"Epoch {self._train_state.iteration}: saving model to {path} ...\n")
        return path

    def restore(self, save_path: str, device: Any = None, verbose: int = 0) -> None:
        """Load what `save` wrote, or the solution's weights from a plain DeepXDE model's file.

        A name that a script spells out in DeepXDE's way, ending in .weights.h5, finds the .npz
        that `save` wrote in its place. A file for other nets or unknowns is refused. One for
        another equation or other data gives a warning, and its weights as a starting point.
        """
        path = storage.located(save_path)
        if path.name.endswith(storage.KERAS):
            super().restore(str(path), device, verbose)
            self._fitter.has_weights = True
            return
        if verbose > 0:
            print(f"Restoring model from {path} ...\n")
        storage.restore(self._fitter, path)

    def _losses(self, x: tf.Tensor, y: tf.Tensor, loss: Any) -> list[tf.Tensor]:
        return self._script.losses(x, y, loss)

    def _own_variables(self) -> list[Any]:
        """Those of each `Parameter`, discrepancy and `Function`, which DeepXDE does not know."""
        constants = [
            variable_of(p) for p in self._script.parameters.values() if isinstance(p, Parameter)
        ]
        terms = list(self._script.terms.values())[1:]
        return constants + [variable for term in terms for variable in term.trainable_variables]


def require_net(net: Net) -> None:
    if isinstance(net, Spline):
        raise NotImplementedError(
            "A Spline has no weights to `compile` or `train`. Call `fit`, or use a network "
            "such as dde.nn.FNN."
        )


def training_records(model: dde.Model) -> tuple[dde.model.LossHistory, dde.model.TrainState]:
    """What `train` has left in a model, without the steps of any fit."""
    if isinstance(model, CorrectedModel):
        return model._losshistory, model._train_state  # noqa: SLF001
    return model.losshistory, model.train_state
