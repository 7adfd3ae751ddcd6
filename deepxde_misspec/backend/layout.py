"""Every variable of a joint network, laid out in one flat vector."""

import copy
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from ..linalg.arrays import Array
from ..problem.perceptron import Perceptron
from ..problem.unknowns import network_of
from .basis import BasisTerm
from .joint import SOLUTION, Joint, is_untransformed
from .network.tangent import tangent
from .tracing import storage, substituted, trace


@dataclass(frozen=True, eq=False)
class Part:
    """A dense layer (kernel rows, then the bias as a last row), or any other variable as a row.

    A spline's coefficients are a row that has no variable.
    """

    owner: str
    variables: tuple[tf.Variable, ...]
    dense: bool = False
    first: bool = False
    last: bool = False
    span: Any = None  # its slice of the flat vector
    piece: Any = None  # of a `BasisTerm`, if these are its weights
    fixed: bool = False  # whether it holds that term's constants, which no fit moves

    @property
    def biased(self) -> bool:
        return len(self.variables) == 2

    @cached_property
    def shape(self) -> tuple[int, int]:
        if not self.variables:
            return 1, self.span.stop - self.span.start
        shape = self.variables[0].shape
        return (shape[0] + self.biased, shape[1]) if self.dense else (1, shape.num_elements())

    def of(self, flat: Array) -> Array:
        """This part's entries of a flat vector, as a view in the shape of the part."""
        return flat[self.span].reshape(self.shape)


class Order:
    """The order of a flat vector: the parts that a fit moves, then those that it holds."""

    joint: Any  # what is learned, by the names of the parts' owners

    def __init__(self, parts: list[Part], free: int) -> None:
        ends = np.cumsum([0] + [np.prod(part.shape) for part in parts]).tolist()
        self.parts = [replace(p, span=slice(*ends[i : i + 2])) for i, p in enumerate(parts)]
        self.free = self.parts[:free]
        self.size: int = ends[-1]
        self.free_size: int = ends[free]
        # A spline's stand in front.
        self.coefficients = sum(part.shape[1] for part in parts if not part.variables)
        self.dtype = dde.config.real(tf)
        self._ends = ends[1:]
        vars(self).pop("bounds", None)  # of the layout that this one was copied from
        self._owned: dict[str, list[Part]] = {}
        for part in self.parts:
            self._owned.setdefault(part.owner, []).append(part)

    @property
    def spec(self) -> tf.TensorSpec:
        """Of the values that a trace takes."""
        return tf.TensorSpec([self.size - self.coefficients], tf.float64)

    def owned(self, owner: str) -> list[Part]:
        return self._owned.get(owner, [])

    def part_at(self, index: int) -> Part:
        """The part that holds one entry of the flat vector."""
        return self.parts[bisect(self._ends, index)]

    def span(self, owner: str) -> slice:
        """The entries of one network or parameter."""
        parts = self.owned(owner)
        return slice(parts[0].span.start, parts[-1].span.stop) if parts else slice(0, 0)

    @cached_property
    def bounds(self) -> Array:
        """The lower and upper bound of each value."""
        bounds = np.tile([[-np.inf], [np.inf]], self.size)
        for name, parameter in self.joint.parameters.items():
            if hasattr(parameter, "lower"):
                bounds[:, self.span(name)] = [[parameter.lower], [parameter.upper]]
        return bounds

    def read(self) -> Array:
        """What the variables hold now."""
        constrained = [np.ravel(v.numpy()) for part in self.parts for v in part.variables]
        return np.concatenate([np.zeros(self.coefficients), *constrained], dtype=np.float64)


class Layout(Order):
    """The order of one problem's values. With `only_solution`, all but the solution is held."""

    joint: Joint

    def __init__(self, joint: Joint, only_solution: bool = False) -> None:
        # A copy, so that later resampling of the user's data does not reach it.
        self.joint = joint.at_points(joint.data.train_x, joint.data.num_bcs).with_frozen()
        widths = {SOLUTION: joint.data.geom.dim}
        widths |= {c.name: len(c.input_names) for c in joint.corrections}
        widths |= {f.name: network_of(f).inputs for f in joint.functions if network_of(f)}
        parts: list[Part] = []
        for owner, term in joint.terms.items():
            parts += _parts_of(owner, term, widths[owner], dde.config.real(tf))
        parts += [Part(name, (v,)) for name, v in joint.parameter_variables.items()]
        constrained = joint.parameters if joint.pinned else ()
        free = [p.owner == SOLUTION or not (only_solution or p.owner in constrained) for p in parts]
        super().__init__(parts, sum(free))
        self.variables = [variable for part in self.parts for variable in part.variables]
        self.tangents: dict[str, Array] = {}

    def with_coefficients(self, count: int) -> "Layout":
        """The layout with a spline's coefficients in front. Traces take the one without them."""
        layout = copy.copy(self)
        Order.__init__(
            layout, [Part(SOLUTION, (), span=slice(0, count)), *self.parts], 1 + len(self.free)
        )
        return layout

    def shaken(self) -> Array:
        """The same, moved a little: a weight at zero would hide what it multiplies."""
        values = self.read()
        return values + 0.01 * (abs(values) + 0.01)

    def write(self, values: Array) -> None:
        ends = np.cumsum([variable.shape.num_elements() for variable in self.variables])
        for variable, chunk in zip(
            self.variables, np.split(values[self.coefficients :], ends.astype(int))
        ):
            variable.assign(chunk.reshape(variable.shape).astype(self.dtype.as_numpy_dtype))

    def linearised(self, about: Array, owners: Iterable[str]) -> "Layout":
        """The same layout, in which these networks are linear in their weights."""
        layout = copy.copy(self)
        layout.tangents = {owner: about for owner in owners if self.is_network(owner)}
        return layout

    def is_network(self, owner: str) -> bool:
        return hasattr(self.joint.terms.get(owner), "call")

    @contextmanager
    def bound(self, values: tf.Tensor) -> Iterator[dict[int, tf.Tensor]]:
        """Inside a trace, make the variables read from `values`. Gives each tensor by `id`."""
        tensors = self._tensors(values, self.variables)
        with ExitStack() as stack:
            stack.enter_context(self.joint.active())
            stack.enter_context(substituted(self.variables, tensors))
            for owner, about in self.tangents.items():
                span, variables = (
                    self.span(owner),
                    [v for p in self.owned(owner) for v in p.variables],
                )
                start, moves = (
                    self._tensors(f, variables) for f in (about[span], values[span] - about[span])
                )
                stack.enter_context(tangent(self.joint.terms[owner], variables, start, moves))
            yield {id(variable): tensor for variable, tensor in zip(self.variables, tensors)}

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


def _parts_of(owner: str, term: Any, inputs: int, dtype: tf.DType) -> list[Part]:
    """Read a network's dense layers off its graph, so that any class of network will do."""
    variables = [storage(variable) for variable in term.trainable_variables]
    if isinstance(term, BasisTerm):
        pieces = zip(variables[1:], term.pieces)
        weights = [Part(owner, (v,), dense=True, last=True, piece=piece) for v, piece in pieces]
        return [Part(owner, (variables[0],), fixed=True), *weights]
    if not hasattr(term, "call"):
        return [Part(owner, (variable,)) for variable in variables]
    if isinstance(term, Perceptron):
        return _stack_of(owner, list(zip(variables[::2], variables[1::2])))
    if type(term) is dde.nn.FNN and not term.dropout_rate and is_untransformed(term):
        layers = [tuple(map(storage, layer.trainable_variables)) for layer in term.denses]
        if sum(map(len, layers)) == len(variables) == 2 * len(layers):
            return _stack_of(owner, layers)
    parts: list[Part] = []

    def inspect(x: tf.Tensor) -> None:
        tensors = [tf.zeros(variable.shape, dtype) for variable in variables]
        with substituted(variables, tensors):
            term(x)
        parts[:] = _dense_layers(owner, variables, tensors)

    trace(inspect, tf.TensorSpec([None, inputs], dtype))
    taken = {id(variable) for part in parts for variable in part.variables}
    return parts + [Part(owner, (v,)) for v in variables if id(v) not in taken]


def _stack_of(owner: str, layers: list[Any]) -> list[Part]:
    return [Part(owner, layer, True, layer is layers[0], layer is layers[-1]) for layer in layers]


def _dense_layers(
    owner: str, variables: Sequence[tf.Variable], tensors: Sequence[tf.Tensor]
) -> list[Part]:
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
        Part(owner, layer, dense=True, first=not before[product], last=product not in feeding)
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
