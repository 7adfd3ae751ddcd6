"""Every variable of a script, laid out in one flat vector."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._backend import dde
from ..discretization.layout import Order, Part
from ..linalg.arrays import Array
from ..problem.formulation import SOLUTION
from ..problem.perceptron import Perceptron
from ..problem.unknowns import network_of
from .basis import BasisTerm
from .formulate import Formulator
from .readings import Readings
from .script import Script, is_untransformed
from .spline import Spline
from .tangent import tangent
from .tracing import storage, substituted, trace


class _Held(NamedTuple):
    part: Part
    variables: tuple[tf.Variable, ...]


class Layout(Order):
    """The order of a script's variables, and its `problem`. A spline's coefficients are apart."""

    def __init__(
        self, script: Script, only_solution: bool = False, readings: Readings | None = None
    ) -> None:
        """With `only_solution`, all else is held. `readings` are those that a spline has kept."""
        # A copy, so that later resampling of the user's data does not reach it.
        self.script = script.at_points(script.data.train_x, script.data.num_bcs).with_frozen()
        widths = {SOLUTION: script.data.geom.dim}
        widths |= {c.name: len(c.input_names) for c in script.corrections}
        widths |= {f.name: network_of(f).inputs for f in script.functions if network_of(f)}
        self.dtype, held = dde.config.real(tf), list[_Held]()
        for owner, term in script.terms.items():
            held += _parts_of(owner, term, widths[owner], self.dtype)
        held += [_row(name, v) for name, v in script.parameter_variables.items()]
        self.variables = [variable for _, variables in held for variable in variables]
        if readings is None and isinstance(script.net, Spline):
            readings = Readings(self.script)
        owned = [(part.owner, variable) for part, variables in held for variable in variables]
        self.formulator = Formulator(self.script, widths, owned, readings)
        self.problem = self.formulator.formulation()
        parts, pinned = [part for part, _ in held], script.parameters if script.pinned else ()
        free = [p.owner == SOLUTION or not (only_solution or p.owner in pinned) for p in parts]
        super().__init__(parts, sum(free), self.problem, self.dtype.as_numpy_dtype, self._read)
        self._variables = {part: variables for part, (_, variables) in zip(self.parts, held)}
        self._tangents: dict[str, Array] = {}

    @property
    def spec(self) -> tf.TensorSpec:
        """Of the values that a trace takes."""
        return tf.TensorSpec([self.size], tf.float64)

    def _read(self) -> Array:
        held = [np.ravel(variable.numpy()) for variable in self.variables]
        return np.concatenate([np.zeros(0), *held], dtype=np.float64)

    def write(self, values: Array) -> None:
        """A spline's coefficients may stand in front of the values."""
        ends = np.cumsum([variable.shape.num_elements() for variable in self.variables])
        chunks = np.split(values[len(values) - self.size :], ends.astype(int))
        for variable, chunk in zip(self.variables, chunks):
            variable.assign(chunk.reshape(variable.shape).astype(self.real))

    def linearised(self, about: Array, with_solution: bool = True) -> "Layout":
        """The same layout, in which the networks are linear in their weights."""
        layout = copy.copy(self)
        layout._tangents = {  # noqa: SLF001
            owner: about
            for owner, term in self.script.terms.items()
            if hasattr(term, "call") and (with_solution or owner != SOLUTION)
        }
        return layout

    def read_again(self) -> "Layout":
        """The same layout, whose problem has the user's functions as they are now."""
        layout = copy.copy(self)
        layout.formulator = self.formulator.using(Readings(self.script))
        layout.problem = layout.formulator.formulation()
        return layout

    @contextmanager
    def bound(self, values: tf.Tensor) -> Iterator[dict[Part, list[tf.Tensor]]]:
        """Inside a trace, make the variables read from `values`. Gives each part's tensors."""
        tensors = self._tensors(values, self.variables)
        with ExitStack() as stack:
            stack.enter_context(self.script.active())
            stack.enter_context(substituted(self.variables, tensors))
            for owner, about in self._tangents.items():
                span, variables = (
                    self.span(owner),
                    [v for p in self.owned(owner) for v in self._variables[p]],
                )
                start, moves = (
                    self._tensors(f, variables) for f in (about[span], values[span] - about[span])
                )
                stack.enter_context(tangent(self.script.terms[owner], variables, start, moves))
            by_id = dict(zip(map(id, self.variables), tensors))
            yield {part: [by_id[id(v)] for v in own] for part, own in self._variables.items()}

    def _tensors(self, flat: Any, variables: list[tf.Variable]) -> list[tf.Tensor]:
        if not variables:
            return []
        chunks = tf.split(tf.cast(flat, self.dtype), [v.shape.num_elements() for v in variables])
        return [tf.reshape(chunk, variable.shape) for chunk, variable in zip(chunks, variables)]


def consumers(tensor: tf.Tensor) -> list[tuple[tf.Operation, tf.Tensor]]:
    """The operations that use a tensor, through identities, and the alias that each takes."""
    found = []
    for op in tensor.consumers():
        found += consumers(op.outputs[0]) if op.type == "Identity" else [(op, tensor)]
    return found


def is_product(op: tf.Operation, kernel: tf.Tensor) -> bool:
    """Whether `op` multiplies rows of points by the kernel or by its transpose."""
    return op.type == "MatMul" and op.inputs[1] is kernel and not op.get_attr("transpose_a")


def added_to(product: tf.Operation, bias: tf.Tensor) -> tf.Operation | None:
    """The operation that adds `bias` to the product, if there is one."""
    adding = {op for op, _ in consumers(bias) if op.type in ("AddV2", "Add", "BiasAdd")}
    return next((op for op, _ in consumers(product.outputs[0]) if op in adding), None)


def _row(owner: str, variable: tf.Variable, **details: Any) -> _Held:
    return _Held(Part(owner, (1, variable.shape.num_elements()), **details), (variable,))


def _layer(owner: str, variables: tuple[tf.Variable, ...], **details: Any) -> _Held:
    (inputs, units), biased = variables[0].shape, len(variables) == 2
    return _Held(Part(owner, (inputs + biased, units), True, biased, **details), variables)


def _parts_of(owner: str, term: Any, inputs: int, dtype: tf.DType) -> list[_Held]:
    """Read a network's dense layers off its graph, so that any class of network will do."""
    variables = [storage(variable) for variable in term.trainable_variables]
    if isinstance(term, BasisTerm):
        pieces = zip(variables[1:], term.form.pieces)
        weights = [_layer(owner, (v,), last=True, piece=piece) for v, piece in pieces]
        return [_row(owner, variables[0], fixed=True), *weights]
    if not hasattr(term, "call"):
        return [_row(owner, variable) for variable in variables]
    if isinstance(term, Perceptron):
        return _stack_of(owner, list(zip(variables[::2], variables[1::2])))
    if type(term) is dde.nn.FNN and not term.dropout_rate and is_untransformed(term):
        layers = [tuple(map(storage, layer.trainable_variables)) for layer in term.denses]
        if sum(map(len, layers)) == len(variables) == 2 * len(layers):
            return _stack_of(owner, layers)
    parts: list[_Held] = []

    def inspect(x: tf.Tensor) -> None:
        tensors = [tf.zeros(variable.shape, dtype) for variable in variables]
        with substituted(variables, tensors):
            term(x)
        parts[:] = _dense_layers(owner, variables, tensors)

    trace(inspect, tf.TensorSpec([None, inputs], dtype))
    taken = {id(variable) for part in parts for variable in part.variables}
    return parts + [_row(owner, v) for v in variables if id(v) not in taken]


def _stack_of(owner: str, layers: list[Any]) -> list[_Held]:
    return [_layer(owner, one, first=one is layers[0], last=one is layers[-1]) for one in layers]


def _dense_layers(
    owner: str, variables: Sequence[tf.Variable], tensors: Sequence[tf.Tensor]
) -> list[_Held]:
    layers: dict[tf.Operation, tuple[tf.Variable, ...]] = {}
    for kernel, tensor in zip(variables, tensors):
        uses = consumers(tensor)
        if uses and all(is_product(op, alias) for op, alias in uses):
            product = uses[0][0]
            biases = [
                variable
                for variable, bias in zip(variables, tensors)
                if variable.shape == kernel.shape[1:]
                and added_to(product, bias)
                and len(consumers(bias)) == len(uses)
            ]
            layers[product] = (kernel, *biases[:1])
    before = {product: ancestors(product) & layers.keys() for product in layers}
    feeding = set().union(*before.values())
    return [
        _layer(owner, layer, first=not before[product], last=product not in feeding)
        for product, layer in layers.items()
    ]


def ancestors(op: tf.Operation) -> set[tf.Operation]:
    found: set[tf.Operation] = set()
    waiting = [op]
    while waiting:
        parents = {tensor.op for tensor in waiting.pop().inputs} - found
        found |= parents
        waiting += parents
    return found
