"""The joint network: the user's net for u, with s and the unknowns attached."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import deepxde as dde
import numpy as np
import tensorflow as tf

from .arguments import Array, as_list
from .discrepancy import UNUSED, Correction, Target, as_column
from .observations import SourceObservations
from .pde import condition_name, sourced_equations
from .perceptron import Term
from .tracing import patched
from .unknowns import Function, Parameter

SOLUTION = "solution"
# These conditions compare the first half of their points with the second.
PAIRED = (dde.icbc.PeriodicBC, dde.icbc.Interface2DBC)


@dataclass(frozen=True)
class Joint:
    """Everything that is learned in one problem, and the residuals that it gives.

    The methods that take tensors build graph operations, and belong inside a trace.
    """

    data: Any
    net: Any
    equation_count: int
    component_count: int
    corrections: tuple[Correction, ...] = ()
    functions: tuple[Function, ...] = ()
    parameters: Mapping[str, Parameter | tf.Variable] = field(default_factory=dict)
    # The names of the functions that only conditions call.
    in_conditions: frozenset[str] = frozenset()
    # Terms that take the place of a Function's own network, by its name.
    stand_ins: Mapping[str, Term] = field(default_factory=dict)

    @property
    def terms(self) -> dict[str, Any]:
        """The learned functions by name, the solution first."""
        terms = {SOLUTION: self.net} | {c.name: c.term for c in self.corrections}
        return terms | {f.name: self.stand_ins.get(f.name, f._net) for f in self.functions}

    @property
    def parameter_variables(self) -> dict[str, tf.Variable]:
        return {
            name: p._variable if isinstance(p, Parameter) else p
            for name, p in self.parameters.items()
        }

    @property
    def targets(self) -> list[Target]:
        """What is corrected: equations in their order, then conditions."""
        targets = {target for correction in self.corrections for target in correction.targets}
        return sorted(targets - {UNUSED}, key=lambda target: (target[0] != "equation", target[1]))

    def at_points(self, points: Array, counts: Any) -> "Joint":
        """The same problem at these points, of which each condition has `counts`."""
        data = copy.copy(self.data)
        data.train_x, data.num_bcs = points, [int(count) for count in counts]
        return replace(self, data=data)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the stand-ins in place."""
        with ExitStack() as stack:
            for function in self.functions:
                stack.enter_context(
                    patched(function, "_stand_in", self.stand_ins.get(function.name))
                )
            yield

    def auxiliary(self, points: Array) -> Array | None:
        """The values of `auxiliary_var_function`, if the problem has one."""
        function = self.data.auxiliary_var_fn
        return None if function is None else function(points).astype(points.dtype)

    @contextmanager
    def at(self, x: Any, auxiliary: Any = None) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        """The points and the solution there, while the net holds their auxiliary values."""
        x = tf.identity(x)
        auxiliary = None if auxiliary is None else tf.convert_to_tensor(auxiliary)
        with patched(self.net, "_auxiliary_vars", auxiliary):
            yield x, self.net(x, training=False)

    def state(self, y: tf.Tensor) -> Any:
        """The solution as DeepXDE hands it to an equation."""
        return (y, self.net) if dde.config.autodiff == "forward" else y

    def apply(self, operator: Callable[..., Any], x: tf.Tensor, y: tf.Tensor) -> Any:
        """Call a function that is written like an equation."""
        if dde.utils.get_num_args(operator) == 3 and self.data.auxiliary_var_fn is not None:
            return operator(x, self.state(y), self.net._auxiliary_vars)
        return operator(x, self.state(y))

    def written(self, x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
        """The residuals of the equation as the user wrote it."""
        residuals = self.apply(self.data.pde, x, y)
        residuals = list(residuals) if isinstance(residuals, list | tuple) else [residuals]
        return [as_column(f"The residual of equation {i}", r, x) for i, r in enumerate(residuals)]

    def discrepancies(self, x: tf.Tensor, y: tf.Tensor) -> dict[Target, tf.Tensor]:
        """The sum of what is added to each target."""
        sums: dict[Target, tf.Tensor] = {}
        for correction in self.corrections:
            s = correction(x, self.state(y))
            columns = tf.split(s, len(correction.targets), axis=1) if s.shape[1] > 1 else [s]
            for target, column in zip(correction.targets, columns):
                sums[target] = sums[target] + column if target in sums else column
        return sums

    def equations(self, x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
        """The corrected residuals."""
        s = self.discrepancies(x, y)
        return [
            residual + s["equation", i] if ("equation", i) in s else residual
            for i, residual in enumerate(self.written(x, y))
        ]

    def condition(
        self, index: int, points: Array, x: tf.Tensor, y: tf.Tensor, rows: slice
    ) -> tf.Tensor:
        """The corrected error of one condition, whose points are `points[rows]`."""
        condition = self.data.bcs[index]
        error = condition.error(points, x, y, rows.start, rows.stop)
        count = (rows.stop - rows.start) // (2 if isinstance(condition, PAIRED) else 1)
        if error.shape not in ([count], [count, 1]):
            raise ValueError(
                f"The error of {condition_name(index, condition)} has shape {error.shape}; "
                f"expected ({count}, 1). Its values must be a column: reshape them with "
                "values.reshape(-1, 1), or use Observations."
            )
        error = tf.reshape(error, (count, 1))
        if ("condition", index) in self.targets:
            error += self.discrepancies(x, y)["condition", index][rows.start : rows.start + count]
        return error

    def condition_rows(self) -> list[slice]:
        """Where each condition's points stand in `data.train_x`. Collocation points follow."""
        ends = np.cumsum([0, *self.data.num_bcs]).tolist()
        return [slice(start, stop) for start, stop in zip(ends, ends[1:])]

    def losses(self, x: tf.Tensor, y: tf.Tensor, loss_fn: Any) -> list[tf.Tensor]:
        """DeepXDE's loss terms. A penalty on s joins the loss of what s corrects."""
        residuals = self.equations(x, y)
        spans, sourced = self.condition_rows(), sourced_equations(self.data)
        collocation = slice(sum(self.data.num_bcs), None)
        errors = [r[:0] if i in sourced else r[collocation] for i, r in enumerate(residuals)]
        for index, (bc, rows) in enumerate(zip(self.data.bcs, spans)):
            if isinstance(bc, SourceObservations):
                errors.append(residuals[bc.equation][rows] - bc.values)
            else:
                errors.append(self.condition(index, self.data.train_x, x, y, rows))
        functions = (
            as_list(loss_fn) if isinstance(loss_fn, list | tuple) else [loss_fn] * len(errors)
        )
        if len(functions) != len(errors):
            raise ValueError(f"`loss` has {len(functions)} entries; expected {len(errors)}.")
        losses = [
            function(tf.zeros_like(error), error) if error.shape[0] != 0 else tf.zeros((), x.dtype)
            for function, error in zip(functions, errors)
        ]
        for correction in self.corrections:
            if getattr(correction.term, "regularizer", None) is not None:
                losses[0] += tf.add_n(getattr(correction.term, "losses"))  # noqa: B009
            if correction.penalty:
                s = correction(x, self.state(y))
                for column, (kind, index) in enumerate(correction.targets):
                    on_condition = kind == "condition"
                    size = tf.reduce_mean(
                        s[spans[index] if on_condition else slice(None), column] ** 2
                    )
                    losses[index + len(residuals) * on_condition] += correction.penalty * size
        return losses
