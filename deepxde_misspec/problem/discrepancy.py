"""The discrepancy s: what the user asks for, and the network that is built from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from .._backend import tf
from .._types import Condition, Net, Tensor
from .arguments import Fixed, as_integer, as_list, as_number, as_operator
from .forms import Inputs, Target
from .perceptron import as_widths

# Calls one of the user's functions with the coordinates, the solution and any logged input.
Caller = Callable[[Callable[..., Any]], Any]


class Discrepancy(Fixed):
    """A term s that is added to the residual which the equation returns.

    Parameters
    ----------
    inputs : callable or "auto", optional
        `inputs(x, y)` gives a dict of named columns for s to depend on: coordinates, the state,
        its derivatives. With a third argument it also gets the problem's `Signal`. By default all
        coordinates. With "auto" the data choose among the states, their lower derivatives and the
        signals, and they choose the equation too, or two that share the term.
    equations : int, sequence of int or dict, optional
        The equations that s corrects, one output each, or that "auto" chooses among. By default
        all of them. A dict such as {2: -1, 4: 1} adds one term to several, with these factors: a
        reaction, or an exchange.
    condition : a boundary or initial condition, or its index, optional
        Add s to this condition's error instead of to the equations.
    hidden : sequence of int, optional
        The widths of a network's hidden layers. Without them, `fit` uses Gaussian processes on a
        spline, and a default network elsewhere.
    net : dde.nn.NN, optional
        Your own network for s, with one output for each thing that it corrects.
    penalty : float
        Adds `penalty * mean(s**2)` to the loss of `train` and to the chi-squared of `fit`.
    name : str, optional
        How results refer to it. By default "s", or "s0", "s1"... where there are several.
    orthogonal : bool
        Keep the parameters at their best fit without s. Then s holds only what no change of them
        could explain, and cannot absorb them. `fit` does this, and `train` does not.
    """

    _fixed = (
        "auto",
        "factors",
        "inputs",
        "equations",
        "condition",
        "hidden",
        "net",
        "penalty",
        "name",
        "orthogonal",
    )

    def __init__(
        self,
        inputs: Inputs | str | None = None,
        equations: int | Sequence[int] | Mapping[int, float] | None = None,
        *,
        condition: Condition = None,
        hidden: Sequence[int] | None = None,
        net: Net = None,
        penalty: float = 0.0,
        name: str | None = None,
        orthogonal: bool = False,
    ) -> None:
        if not isinstance(orthogonal, bool | np.bool_):
            raise TypeError(f"`orthogonal` must be True or False, but is {orthogonal!r}.")
        self.orthogonal = bool(orthogonal)
        self.auto = isinstance(inputs, str) and inputs == "auto"
        self.inputs = None if self.auto else as_inputs(inputs)
        if self.auto and (
            condition is not None or net is not None or hidden is not None or orthogonal
        ):
            raise ValueError(
                "Discrepancy('auto') chooses its own form, and takes no `condition`, `hidden`, "
                "`net` or `orthogonal`. Leave those out, or state the `inputs`."
            )
        shared = isinstance(equations, Mapping)
        self.factors = tuple(
            as_number("equations", f)
            for f in (equations.values() if isinstance(equations, Mapping) else ())
        )
        if not all(self.factors):
            raise ValueError(f"`equations` is {equations!r}; expected factors other than zero.")
        equations = list(equations) if shared else equations  # type: ignore[arg-type]
        self.equations = [as_integer("equations", index) for index in as_list(equations)]
        repeated = len(set(self.equations)) < len(self.equations)
        if repeated or (equations is not None and not self.equations):
            raise ValueError(f"`equations` is {equations!r}; list one index or more, each once.")
        if condition is not None and equations is not None:
            raise ValueError("Give `equations` or `condition`, not both: use two Discrepancy.")
        if net is not None and hidden is not None:
            raise ValueError("Give `hidden` or `net`, not both: your net has its own size.")
        if net is not None and not isinstance(net, tf.keras.layers.Layer):
            raise TypeError(f"`net` must be a network such as dde.nn.FNN, but is {net!r}.")
        self.penalty = as_number("penalty", penalty)
        if self.penalty < 0:
            raise ValueError(f"`penalty` must be zero or positive, but is {penalty}.")
        self.condition, self.hidden, self.net, self.name = condition, as_widths(hidden), net, name

    @property
    def is_default(self) -> bool:
        """Whether it says nothing of the term's place, inputs or form."""
        stated = (
            self.auto,
            self.inputs,
            self.equations,
            self.hidden,
            self.penalty,
            self.orthogonal,
        )
        return not any(stated) and self.condition is None and self.net is None


def targets_of(discrepancy: Discrepancy, equations: int, conditions: Sequence[Any]) -> list[Target]:
    """What each output corrects, in a problem with these equations and conditions."""
    if discrepancy.condition is not None:
        for index, condition in enumerate(conditions):
            given = discrepancy.condition
            if (
                given is condition
                or given is getattr(condition, "original", None)
                or given == index
            ):
                return [("condition", index)]
        raise ValueError(
            f"`condition` of the Discrepancy is {discrepancy.condition!r}; expected one of the "
            f"problem's {len(conditions)} conditions, or its index."
        )
    if discrepancy.equations and max(discrepancy.equations) >= equations:
        raise ValueError(
            f"`equations` of the Discrepancy is {discrepancy.equations}, out of range: the "
            f"equation returns {equations} residual(s). Count them from 0."
        )
    return [("equation", index) for index in discrepancy.equations or range(equations)]


def as_inputs(inputs: Any) -> Inputs | None:
    """The user's `inputs` argument, checked."""
    return as_operator("inputs", inputs, "lambda x, y: {'u': y}")


@cache
def coordinate_inputs(names: tuple[str, ...]) -> Inputs:
    """All coordinates, under these names."""
    return lambda x, _: {name: x[:, i : i + 1] for i, name in enumerate(names)}


def input_columns(inputs: Inputs, x: tf.Tensor, call: Caller) -> dict[str, tf.Tensor]:
    """The named columns that `inputs` gives, each of shape (N, 1)."""
    columns = call(inputs)
    if not isinstance(columns, Mapping) or not columns or not all(type(k) is str for k in columns):
        raise TypeError(
            f"`inputs` returned {type(columns).__name__}; expected a dict from names to columns, "
            "such as {'u': y[:, 0:1]}."
        )
    return {name: as_column(f"`inputs` column {name!r}", c, x) for name, c in columns.items()}


def as_column(what: str, tensor: Tensor, x: tf.Tensor) -> tf.Tensor:
    """`tensor` with shape (N, 1), for the N points x."""
    if isinstance(tensor, tuple):  # forward-mode derivatives come with their function
        tensor = tensor[0]
    if not tf.is_tensor(tensor):
        raise TypeError(
            f"{what} is {type(tensor).__name__}; expected a tensor computed from x and y with "
            "TensorFlow operations."
        )
    count = x.shape[0]
    if tensor.shape.is_compatible_with([count, 1]) and (count or tensor.shape[1:] == [1]):
        return tensor
    if tensor.shape.is_compatible_with([count]):
        return tf.reshape(tensor, (-1, 1))
    raise ValueError(
        f"{what} has shape {tensor.shape}; expected ({count or 'N'}, 1), one value per point. "
        "Slice columns as x[:, 0:1], not x[:, 0], and return several equations as a list."
    )
