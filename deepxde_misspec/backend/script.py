"""The user's live objects: the net for u, with s and the unknowns attached."""

import copy
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde, native
from .._types import Condition, Net
from ..linalg.arrays import Array
from ..problem.arguments import as_list, needs_input
from ..problem.discrepancy import Caller, as_column, input_columns
from ..problem.forms import Correction, Target
from ..problem.formulation import SOLUTION, targets_in
from ..problem.geometry import plane_cross_products
from ..problem.loss_weights import switched
from ..problem.names import coordinate_names, numbered, unused
from ..problem.observations import SourceObservations, is_windowed, measures_operator
from ..problem.pde import condition_name, sourced_equations
from ..problem.perceptron import Term
from ..problem.signal import Signal
from ..problem.unknowns import Function, Parameter, network_of, variable_of
from ..problem.windows import window_rule
from .tracing import patched, substituted

# These conditions compare the first half of their points with the second.
PAIRED = (dde.icbc.PeriodicBC, dde.icbc.Interface2DBC)


@dataclass(frozen=True)
class Script:
    """What `train` runs and the readers read. Collocation and estimation never see one.

    The methods that take tensors build graph operations, and belong inside a trace.
    """

    data: Any
    net: Any
    equation_count: int
    component_count: int
    corrections: tuple[Correction[Any], ...] = ()
    functions: tuple[Function, ...] = ()
    parameters: Mapping[str, Parameter | tf.Variable] = field(default_factory=dict)
    # The names of the functions that the equation does not call, such as those of conditions.
    outside_equation: frozenset[str] = frozenset()
    # The conditions whose error depends on all of DeepXDE's points, as a mean does.
    whole_batch: frozenset[int] = frozenset()
    # The ids of the variables in comparisons, and whether the equation differentiates a step.
    compared: frozenset[int] = frozenset()
    differentiates_step: bool = False
    # Terms that take the place of a Function's own network, by its name.
    stand_ins: Mapping[str, Term] = field(default_factory=dict)
    # Weights that no optimiser moves (random features, batch statistics), each with its value.
    frozen: tuple[tuple[Any, Array], ...] = ()
    # Whether a fit leaves the parameters as it finds them, as an orthogonal discrepancy asks.
    pinned: bool = False
    # Whether the problem calls the net itself, as a delay does. No other can then take its place.
    calls_net: bool = False

    @property
    def coordinates(self) -> tuple[str, ...]:
        return coordinate_names(self.data)

    @property
    def outputs(self) -> tuple[str, ...]:
        choices = (numbered(stem, self.component_count) for stem in ("u", "state"))
        return self.data.outputs or unused(self.data, *choices)

    @property
    def forced_equations(self) -> tuple[int, ...]:
        """Those on which the user has put process noise."""
        given = self.data.process_noise
        return tuple(range(self.equation_count)) if given is True else given or ()

    def input_names(self, count: int) -> tuple[str, ...]:
        """Those of the columns of `auxiliary_var_function`."""
        choices = (numbered(stem, count) for stem in ("w", "input"))
        return (self.signal and self.signal.names) or unused(self.data, *choices)

    @property
    def terms(self) -> dict[str, Any]:
        """The learned functions by name, the solution first."""
        terms = {SOLUTION: self.net} | {c.name: c.term for c in self.corrections}
        return terms | {f.name: self.stand_ins.get(f.name, network_of(f)) for f in self.functions}

    @property
    def parameter_variables(self) -> dict[str, tf.Variable]:
        return {name: variable_of(constant) for name, constant in self.parameters.items()}

    @property
    def identities(self) -> list[tuple[str, Any]]:
        """The name of each unknown, with what is the same in any runs that may share it."""
        unknowns = (*((f.name, f) for f in self.functions), *self.parameters.items())
        own = [(c.name, c.origin and id(c.origin)) for c in self.corrections]
        return own + [(name, id(unknown)) for name, unknown in unknowns]

    @property
    def targets(self) -> list[Target]:
        return targets_in(self.corrections)

    @property
    def frozen_variables(self) -> list[Any]:
        return [v for t in self.terms.values() for v in getattr(t, "non_trainable_weights", [])]

    def with_frozen(self, values: Sequence[Array] | None = None) -> "Script":
        """The same problem, tied to these values of the frozen weights or to their present ones."""
        variables = self.frozen_variables
        if values is None:
            tied = {id(variable): value for variable, value in self.frozen}
            values = [tied.get(id(variable), variable.numpy()) for variable in variables]
        return replace(self, frozen=tuple(zip(variables, values, strict=True)))

    def at_points(self, points: Array, counts: Any) -> "Script":
        """The same problem at these points, of which each condition has `counts`."""
        data = copy.copy(self.data)
        data.train_x, data.num_bcs = points, [int(count) for count in counts]
        data.bcs = list(data.bcs)
        return replace(self, data=data)

    def with_measurements(self, changed: Mapping[int, Any]) -> "Script":
        """The same problem with other sets of measurements at these places among its conditions."""
        data = self.data
        points = [
            changed[index].collocation_points(None) if index in changed else data.train_x[rows]
            for index, rows in enumerate(self.condition_rows())
        ]
        whole = np.vstack([*points, data.train_x[sum(data.num_bcs) :]])
        script = self.at_points(whole, map(len, points))
        script.data.bcs = [
            changed.get(index, condition) for index, condition in enumerate(data.bcs)
        ]
        return script

    def without_conditions(self, off: Collection[int]) -> "Script":
        """The same problem with these conditions switched off, and any others on."""
        script = self.at_points(self.data.train_x, self.data.num_bcs)
        script.data.bcs = switched(self.data.bcs, off)
        kept = np.ones(len(self.data.train_x), bool)
        for index in off:
            kept[self.condition_rows()[index]], script.data.num_bcs[index] = False, 0
        script.data.train_x = self.data.train_x[kept]
        return replace(script, whole_batch=self.whole_batch.difference(off))

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the stand-ins and the frozen weights in place."""
        with ExitStack() as stack:
            for variable, value in self.frozen:
                stack.enter_context(substituted([variable], [tf.constant(value)]))
            for function in self.functions:
                stack.enter_context(
                    patched(function, "_stand_in", self.stand_ins.get(function.name))
                )
            yield

    def with_corrections(self, corrections: Iterable[Correction]) -> "Script":
        """The same problem with these corrections in place of its own."""
        corrections = tuple(corrections)
        return replace(self, corrections=corrections, pinned=any(c.orthogonal for c in corrections))

    @property
    def signal(self) -> Signal | None:
        function = self.data.auxiliary_var_fn
        return function if isinstance(function, Signal) else None

    def auxiliary(self, points: Array) -> Array | None:
        """The values of `auxiliary_var_function`, if the problem has one."""
        function = self.data.auxiliary_var_fn
        return None if function is None else function(points).astype(points.dtype)

    def auxiliary_fails_at(self, points: Array) -> bool:
        """That function may be a table that has only the problem's own points."""
        try:
            values = self.auxiliary(points)
        except Exception:
            return True
        return values is not None and len(values) != len(points)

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
        operator = native(operator, self.data.train_x)
        if dde.utils.get_num_args(operator) == 3 or needs_input(operator):
            if self.data.auxiliary_var_fn is not None:
                return operator(x, self.state(y), self.net._auxiliary_vars)  # noqa: SLF001
            if not dde.utils.has_default_values(operator)[-1]:
                raise TypeError(
                    f"{getattr(operator, '__name__', operator)} takes three arguments; expected "
                    "(x, y), as the problem has no `auxiliary_var_function` to supply a third."
                )
        return operator(x, self.state(y))

    def caller(self, x: tf.Tensor, y: tf.Tensor) -> Caller:
        """What calls `inputs`, `replace` or an operator, whose third argument may be its own."""
        return lambda f: (
            self.apply(f, x, y)
            if needs_input(f)
            else native(f, self.data.train_x)(x, self.state(y))
        )

    def columns_of(self, operator: Callable[..., Any], x: tf.Tensor, y: tf.Tensor) -> list[Any]:
        """The result of an operator that the user asks to predict, as matrices."""
        result = self.apply(operator, x, y)
        if isinstance(result, tuple) and callable(result[-1]):  # a forward-mode derivative
            result = result[0]
        columns = result if isinstance(result, list | tuple) else [result]
        what = "The result of `operator`"
        return [
            c if tf.is_tensor(c) and c.shape.rank == 2 else as_column(what, c, x) for c in columns
        ]

    def written(self, x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
        """The residuals of the equation as the user wrote it."""
        residuals = self.apply(self.data.pde, x, y)
        residuals = list(residuals) if isinstance(residuals, list | tuple) else [residuals]
        if not residuals:
            raise ValueError("The equation returns no residual; expected a tensor or a list.")
        return [as_column(f"The residual of equation {i}", r, x) for i, r in enumerate(residuals)]

    def added_by(self, correction: Correction[Any], x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        """One column for each of its targets."""
        call, factors = self.caller(x, y), correction.factors
        columns = input_columns(correction.inputs, x, call)
        s = correction.term(tf.concat(list(columns.values()), axis=1))
        if correction.replaces is not None:
            s -= as_column("`replace`", call(correction.replaces), x)
        return s * np.array(factors, s.dtype.as_numpy_dtype) if factors else s

    def discrepancies(self, x: tf.Tensor, y: tf.Tensor) -> dict[Target, tf.Tensor]:
        """The sum of what is added to each target."""
        sums: dict[Target, tf.Tensor] = {}
        for correction in self.corrections:
            s = self.added_by(correction, x, y)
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
        if measures_operator(condition):
            error = condition.error_of(self.caller(x, y)(condition.operator), x, rows)
        else:
            with plane_cross_products():  # for the normals
                error = condition.error(points, x, y, rows.start, rows.stop)
        count = (rows.stop - rows.start) // points_per_row(condition)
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
        if len(self.data.num_bcs) != len(self.data.bcs):
            raise ValueError(
                f"The problem has {len(self.data.bcs)} conditions, but points for "
                f"{len(self.data.num_bcs)}. After changing `model.data.bcs`, call "
                "model.data.resample_train_points()."
            )
        ends = np.cumsum([0, *self.data.num_bcs]).tolist()
        return [slice(start, stop) for start, stop in zip(ends, ends[1:])]

    def _enforced(self, x: tf.Tensor) -> tf.Tensor:
        """The rows of DeepXDE's batch x at which some equation is enforced."""
        spans, start = self.condition_rows(), sum(self.data.num_bcs)
        rows = [
            tf.range(span.start, span.stop)
            for bc, span in zip(self.data.bcs, spans)
            if isinstance(bc, SourceObservations)
        ]
        if len(sourced_equations(self.data)) < self.equation_count:
            rows.append(tf.range(start, tf.shape(x)[0]))
        return tf.concat(rows, axis=0)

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
                losses[0] += tf.add_n(correction.term.losses)
            if correction.penalty:
                s, constrained = self.added_by(correction, x, y), self._enforced(x)
                for column, (kind, index) in enumerate(correction.targets):
                    on_condition = kind == "condition"
                    correction_rows = (
                        s[spans[index], column]
                        if on_condition
                        else tf.gather(s[:, column], constrained)
                    )
                    if correction_rows.shape[0] != 0:
                        size = correction.penalty * tf.reduce_mean(correction_rows**2)
                        losses[index + len(residuals) * on_condition] += size
        return losses


def points_per_row(condition: Condition) -> int:
    """A residual may depend on a pair of points, or on the nodes of a window."""
    return len(window_rule()[0]) if is_windowed(condition) else 1 + isinstance(condition, PAIRED)


def output_transform(net: Net) -> Any:
    """What `apply_output_transform` gave a net, if anything."""
    return getattr(net, "_output_transform", None)


def feature_transform(net: Net) -> Any:
    """What `apply_feature_transform` gave a net, if anything."""
    return getattr(net, "_input_transform", None)


def is_untransformed(net: Net) -> bool:
    return output_transform(net) is None and feature_transform(net) is None


def features_at(net: Net, x: Array) -> Array:
    """What a net's feature transform makes of some points."""
    return np.asarray(feature_transform(net)(tf.constant(x)))
