"""The public names that differ under PyTorch. The others are the same under both backends."""

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from .._backend import users_dde
from .._messages import warn
from .._types import Net, OperatorLike, PDEData, Tensor
from ..backend.spline import Spline
from ..model import conversion, corrected, experiments
from ..model.fitted import Fitted, fitter_of
from ..problem import discrepancy, observations, unknowns
from ..problem.arguments import as_list, as_points
from ..problem.pde import EVERY_EQUATION
from ..warnings import SetupWarning
from .losses import Batch, measured_error
from .mirrors import synchronise, tensor_for
from .twins import twin_net, twin_of
from .unknowns import Function, Parameter, tensors_of

__all__ = ["CorrectedModel", "Discrepancy", "Experiments", "Function", "Observations", "Parameter"]


def synchronised(function: Callable[..., Any]) -> Callable[..., Any]:
    """It sees the user's variables and nets as they are, and they get what it has made of them."""

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        synchronise()
        try:
            return function(*args, **options)
        finally:
            synchronise()

    return call


class Observations(observations.Observations):
    __doc__ = observations.Observations.__doc__

    def error(
        self, X: Any, inputs: Any, outputs: Tensor, beg: int, end: int, aux_var: Tensor = None
    ) -> Tensor:
        """As in DeepXDE."""
        if not torch.is_tensor(outputs):
            return super().error(X, inputs, outputs, beg, end, aux_var)
        return measured_error(
            self, lambda function: function(inputs, outputs), outputs, slice(beg, end)
        )


class Discrepancy(discrepancy.Discrepancy):
    __doc__ = discrepancy.Discrepancy.__doc__

    @wraps(discrepancy.Discrepancy.__init__)  # type: ignore[misc]
    def __init__(self, *args: Any, net: Net = None, **options: Any) -> None:
        self._original = net
        if isinstance(net, torch.nn.Module):
            plain = type(net) in (users_dde.nn.FNN, users_dde.nn.PFNN)
            if not plain or isinstance(net := twin_net(net, np.zeros((2, 1))), Spline):
                raise NotImplementedError(
                    "A `net` of your own class for a Discrepancy needs TensorFlow: give a "
                    "dde.nn.FNN, or `hidden`, in its place."
                )
        super().__init__(*args, net=net, **options)


class Experiments(experiments.Experiments):
    __doc__ = experiments.Experiments.__doc__
    fit = synchronised(experiments.Experiments.fit)
    save = synchronised(experiments.Experiments.save)
    restore = synchronised(experiments.Experiments.restore)


def _of_the_twin(name: str) -> property:
    def get(self: Any) -> Any:
        synchronise() if name == "parameters" else None
        return getattr(self._twin, name)

    return property(get, lambda self, value: setattr(self._twin, name, value))


class CorrectedModel(Fitted, users_dde.Model):  # type: ignore[name-defined]
    __doc__ = corrected.CorrectedModel.__doc__
    losshistory, train_state = _of_the_twin("losshistory"), _of_the_twin("train_state")
    report, equations, parameters = map(_of_the_twin, ("report", "equations", "parameters"))

    def __init__(self, data: PDEData, net: Net) -> None:
        self._surround(corrected.CorrectedModel(data, _solution_net(data, net)), net)

    def _surround(self, twin: corrected.CorrectedModel, net: Net) -> None:
        self._twin, self._fitter = twin, twin._fitter  # noqa: SLF001
        self._trained_after: Any = None  # the latest fit, when `train` was last called
        records = corrected.training_records(twin)
        super().__init__(twin.data, net)
        self.losshistory, self.train_state = records

    def _present(self) -> corrected.CorrectedModel:
        """The twin, with any transform that the net has got since."""
        twin_net(self.net, self.data.train_x)
        return self._twin

    def _integrated(self, anew: bool) -> Any:
        self._present()
        return super()._integrated(anew)

    @property
    def _is_fitted(self) -> bool:
        """Whether a fit predicts, and not the net as `train` has left it."""
        return isinstance(self.net, Spline) or self._fitter.last_fit not in (
            None,
            self._trained_after,
        )

    @synchronised
    @wraps(corrected.CorrectedModel.fit)
    def fit(self, *args: Any, **options: Any) -> Any:
        substitute = isinstance(self._twin.net, Spline) and self._twin.net is not self.net
        if substitute and not options.get("refine", True):
            raise NotImplementedError(
                f"Fitting a {type(self.net).__name__} itself needs TensorFlow: call `compile` and "
                "`train` in its place."
            )
        return self._present().fit(*args, **options)

    @synchronised
    def predict(
        self, x: ArrayLike, operator: OperatorLike = None, callbacks: Sequence[Any] | None = None
    ) -> Any:
        """The solution, or an operator of it, at points x of shape (N, dimension)."""
        points = as_points("x", x, self.data.geom.dim)
        if self._is_fitted and not callbacks:
            return self._present().predict(points, twin_of(operator, self.data.train_x))
        if self.train_step is None:
            self.outputs = lambda _, points: self.net(torch.tensor(points, requires_grad=True))
        return super().predict(points, operator, callbacks)

    @synchronised
    def predict_discrepancy(self, x: ArrayLike) -> Any:
        """s at the points x: a column for each corrected equation, then for each condition."""
        if self._is_fitted or not isinstance(self._twin.net, Spline):
            return self._present().predict_discrepancy(x)
        script, points = self._fitter.script, as_points("x", x, self.data.geom.dim)
        inputs = torch.tensor(points := points.astype(self.data.train_x.dtype), requires_grad=True)
        logged = script.signal and torch.as_tensor(script.auxiliary(points))
        s = Batch(script, inputs, self.net(inputs), logged).discrepancies()
        users_dde.grad.clear()
        return torch.hstack([s[target] for target in script.targets]).detach().numpy()

    def _losses(self, x: torch.Tensor, y: torch.Tensor, loss: Any) -> list[torch.Tensor]:
        for unknown in self._fitter.script.parameters.values():
            if isinstance(unknown, unknowns.Parameter):  # a step may have taken it past a bound
                tensor_for(unknowns.variable_of(unknown)).data.clamp_(unknown.lower, unknown.upper)
        return Batch(self._fitter.script, x, y, self.net.auxiliary_vars).losses(loss)

    @synchronised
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
        """As in DeepXDE. The discrepancy and the unknowns are trained too, and add no loss term."""
        corrected.require_net(self.net)
        script, given = self._fitter.script, as_list(external_trainable_variables)
        ours = [t for term in list(script.terms.values())[1:] for t in tensors_of(term)]
        constants = [
            unknown
            for unknown in script.parameters.values()
            if isinstance(unknown, unknowns.Parameter)
        ]
        ours += [tensor_for(unknowns.variable_of(constant)) for constant in constants]
        self._fitter.learn(
            twin_of([variable for variable in given if id(variable) not in set(map(id, ours))])
        )
        listed = [
            unknown
            for unknown in self.data.unknowns
            if not isinstance(unknown, Parameter | Function)
        ]
        every = [*filter(torch.is_tensor, given), *map(tensor_for, listed), *ours]
        variables = list({id(variable): variable for variable in every}.values())
        super().compile(optimizer, lr, loss, metrics, decay, loss_weights, variables, verbose)
        self._fitter.loss_weights = loss_weights

    @synchronised
    def train(self, *args: Any, **options: Any) -> Any:
        """As in DeepXDE: trains the solution, the discrepancy and the unknowns together."""
        corrected.require_net(self.net)
        if self.train_step is None:
            raise RuntimeError("Call `compile` before `train`, or use `fit`, which needs neither.")
        self._trained_after = self._twin._before_training = self._fitter.last_fit  # noqa: SLF001
        with self._fitter.training():
            return synchronised(super().train)(*args, **options)

    @synchronised
    @wraps(corrected.CorrectedModel.save)
    def save(self, *args: Any, **options: Any) -> str:
        if isinstance(self._twin.net, Spline) and not self._is_fitted:
            raise NotImplementedError(
                f"Saving a trained {type(self.net).__name__} with its discrepancy needs "
                "TensorFlow: call torch.save on `net` and `external_trainable_variables` instead."
            )
        return self._present().save(*args, **options)

    @synchronised
    def restore(self, save_path: str, device: Any = None, verbose: int = 0) -> None:
        """Load what `save` wrote under either backend, or the net's weights from DeepXDE's .pt."""
        if str(save_path).endswith(".pt") and Path(save_path).is_file():
            self.net.load_state_dict(torch.load(save_path, device)["model_state_dict"])
            self._fitter.has_weights = True
        else:
            name = str(save_path).removesuffix(".pt")
            self._present().restore(
                name if name == str(save_path) else f"{name}.npz", None, verbose
            )


def _solution_net(data: PDEData, net: Net) -> Net:
    if users_dde.config.autodiff == "forward":
        raise NotImplementedError(
            "Forward-mode autodiff needs TensorFlow: call "
            "dde.config.set_default_autodiff('reverse') in its place."
        )
    return twin_net(net, data.train_x) if hasattr(data, "train_x") else net


@synchronised
@wraps(conversion.correct)
def correct(
    model: Any, discrepancy: Any = EVERY_EQUATION, unknowns: Any = None, **stated: Any
) -> Any:
    if not isinstance(model, users_dde.Model):
        raise TypeError(f"`model` is {type(model).__name__}; expected a dde.Model.")
    data, found = twin_of(model.data), object.__new__(CorrectedModel)
    data = conversion.corrected_data(data, discrepancy, unknowns, **stated)
    found._surround(corrected.CorrectedModel(data, _solution_net(data, model.net)), model.net)  # noqa: SLF001
    found.losshistory, found.train_state = (
        copy.deepcopy(model.losshistory),
        copy.copy(model.train_state),
    )
    biases = (
        weights
        for name, weights in getattr(model.net, "named_parameters", list)()
        if "bias" in name
    )
    fitter_of(found).has_weights = model.train_state.iteration > 0 or any(map(torch.any, biases))
    if model.train_step is not None:
        _compile_like(found, model)
    return found


def _compile_like(new: CorrectedModel, model: Any) -> None:
    """DeepXDE keeps the loss only inside the functions that it compiled."""
    inner = inspect.getclosurevars(model.outputs_losses_train).nonlocals["outputs_losses"]
    external = model.external_trainable_variables
    if isinstance(model, CorrectedModel):
        constants = fitter_of(model).script.parameters.values()
        external = [
            tensor_for(constant) for constant in constants if not isinstance(constant, Parameter)
        ]
    if model.lr_scheduler is not None:
        warn(
            "`correct` cannot copy the `decay`. Call `compile` again to train with it.",
            SetupWarning,
        )
    new.compile(
        model.opt_name if isinstance(model.opt_name, str) else "adam",
        None
        if model.opt_name in ("L-BFGS", "L-BFGS-B", "NNCG")
        else model.opt.param_groups[0]["lr"],
        inspect.getclosurevars(inner).nonlocals["loss_fn"],
        model.metrics,
        loss_weights=model.loss_weights,
        external_trainable_variables=external,
        verbose=0,
    )
