"""A reading has the values and all the derivatives that TensorFlow gives, or else is opaque."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from operations import BY_ARITY

from deepxde_misspec.backend.reader import read
from deepxde_misspec.expression.derivatives import partial_derivatives
from deepxde_misspec.expression.evaluation import Leaves, Program
from deepxde_misspec.expression.graph import Node, is_opaque, jet, rewritten

# Five of each kind, since a leaf's index was once taken for a small whole power.
WIDTH, POINTS = 5, 12
KINDS = ("coordinate", "state", "input", "parameter")
EVERY_OPERATION = [(arity, name) for arity, table in BY_ARITY.items() for name in table]


class Arguments:
    """Values for every leaf. `function(leaf)` builds tensors from `leaf(kind, index)`."""

    def __init__(self, rng, table=None):
        self.table = rng.normal(size=(3, POINTS, WIDTH)) if table is None else table
        self.parameters = tf.Variable(rng.normal(size=WIDTH))

    def called(self, function, tensors, parameters):
        def leaf(kind, index):
            if kind == "constant":
                return tf.constant([[index - 1.5]], tf.float64)
            return dict(zip(KINDS, (*tensors, parameters)))[kind][:, index : index + 1]

        return [column + tf.zeros_like(tensors[0][:, :1]) for column in function(leaf)]

    def by_tensorflow(self, function, second):
        """For each column: its values, its slope by every leaf, and those of the slopes' sum."""
        tensors = list(map(tf.constant, (*self.table, np.tile(self.parameters, (POINTS, 1)))))

        def slopes(tape, column):
            found = tape.gradient(column, tensors, unconnected_gradients="zero")
            return tf.concat(list(map(tf.convert_to_tensor, found)), axis=1)

        with tf.GradientTape(persistent=True) as outer:
            outer.watch(tensors)
            with tf.GradientTape(persistent=True) as inner:
                inner.watch(tensors)
                values = self.called(function, tensors[:3], tensors[3])
            first = [slopes(inner, column) for column in values]
            sums = [tf.reduce_sum(own, axis=1) for own in first]
        return [
            np.hstack([column, own, *([slopes(outer, total)] if second else [])])
            for column, own, total in zip(values, first, sums)
        ]

    def reading(self, function):
        def traced(x, y, inputs, _):
            return self.called(function, (x, y, inputs), self.parameters[None])

        def placed(node, _):
            return Node("value", data=node.data[1]) if node.op == "unknown" else None

        return rewritten(read(traced, WIDTH, WIDTH, WIDTH).nodes, placed)

    def by_reading(self, function, second):
        x, y, inputs = self.table
        leaves = Leaves(x, lambda component, _: y[:, component], self.parameters.numpy(), inputs)
        by = [Node("coordinate", data=i) for i in range(WIDTH)]
        by += [jet(i, [0] * WIDTH) for i in range(WIDTH)]
        by += [Node(op, data=i) for op in ("input", "value") for i in range(WIDTH)]
        for node in self.reading(function):
            first = [own for (own,) in partial_derivatives([node], by)]
            again = [own for (own,) in partial_derivatives([sum(first)], by)] if second else []
            found = Program([node, *first, *again])(leaves)
            yield np.column_stack([np.broadcast_to(own, POINTS) for own in found])

    def assert_agrees(self, function, second=False):
        expected = self.by_tensorflow(function, second)
        for ours, theirs in zip(self.by_reading(function, second), expected, strict=True):
            defined = np.isfinite(theirs)
            assert defined[:, 0].all() and defined.mean() > 0.5
            np.testing.assert_allclose(ours[defined], theirs[defined], 1e-9, 1e-11)


@pytest.mark.parametrize(("arity", "name"), EVERY_OPERATION)
def test_an_operation_with_every_kind_of_leaf_in_every_place(arity, name):
    rng, kinds = np.random.default_rng(0), (*KINDS, "constant")
    cases = []
    for place, kind in itertools.product(range(arity), kinds):
        for index in range(WIDTH) if name == "power" else [rng.integers(WIDTH)]:
            leaves = [(rng.choice(KINDS), rng.integers(WIDTH)) for _ in range(arity)]
            leaves[place] = kind, index
            cases.append(leaves)
    Arguments(rng).assert_agrees(
        lambda leaf: [BY_ARITY[arity][name](*(leaf(*own) for own in case)) for case in cases]
    )


def random_expression(rng, depth):
    if not depth:
        which = rng.choice((*KINDS, "constant")), rng.integers(WIDTH)
        return lambda leaf: leaf(*which)
    arity, name = EVERY_OPERATION[rng.integers(len(EVERY_OPERATION))]
    parts = [random_expression(rng, depth - 1) for _ in range(arity)]
    return lambda leaf: BY_ARITY[arity][name](*(part(leaf) for part in parts))


@pytest.mark.parametrize("seed", range(20))
def test_a_random_expression_with_its_second_derivatives(seed):
    rng = np.random.default_rng(seed)
    parts = [random_expression(rng, 3) for _ in range(3)]
    Arguments(rng).assert_agrees(lambda leaf: [part(leaf) for part in parts], second=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: a % 0.1,
        lambda a, b: a // 0.1,
        lambda a, b: tf.math.log(tf.math.erfc(8 + a)),
        lambda a, b: tf.maximum(a, b) + 2 * tf.minimum(a, b) + tf.nn.relu(a) + tf.abs(b),
        lambda a, b: tf.reduce_max(tf.concat([a, b, a * a], 1), 1, True),
        lambda a, b: tf.reduce_min(tf.concat([a, b, a * a], 1), 1, True),
        lambda a, b: tf.round(5 * a),
    ],
)
def test_jumps_ties_and_tails(function):
    rng = np.random.default_rng(0)
    table = rng.choice([-0.3, 0.0, 0.3, 0.5, 0.7, 1.0], (3, POINTS, WIDTH))
    Arguments(rng, table).assert_agrees(lambda leaf: [function(leaf("state", 0), leaf("input", 1))])


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u / tf.cast(tf.shape(u)[0], tf.float64),
        lambda u: u / u.shape[0],
        lambda u: u * tf.cast(tf.size(u), tf.float64),
        lambda u: tf.gather(u, tf.zeros(tf.shape(u)[0], tf.int32)),
        lambda u: u - tf.gather(u, [0]),
        lambda u: u - u[:1],
        lambda u: u[::-1],
        lambda u: u - tf.reduce_mean(u),
        lambda u: tf.cumsum(u),
        tf.math.bessel_i0e,
    ],
)
def test_what_mixes_or_counts_the_points_or_has_no_rule_is_opaque(function):
    arguments = Arguments(np.random.default_rng(0))
    assert is_opaque(arguments.reading(lambda leaf: [function(leaf("state", 0))]))
