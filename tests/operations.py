"""Every operation that an equation may hold, written for TensorFlow.

Each is guarded so that any real arguments will do, and takes them in every place.
"""

import tensorflow as tf


def indicator(condition):
    return tf.cast(condition, tf.float64)


def columns(*args):
    return tf.concat([arg + 0 * sum(args) for arg in args], axis=1)


def above(a, least=0.0):
    return least + 0.1 + a * a


UNARY = {
    **{f.__name__: f for f in (tf.sin, tf.cos, tf.tanh, tf.atan, tf.asinh, tf.sigmoid, tf.abs)},
    **{f.__name__: f for f in (tf.math.softplus, tf.math.erf, tf.math.erfc, tf.square, tf.nn.relu)},
    **{f.__name__: f for f in (tf.floor, tf.math.ceil, tf.round, tf.math.rint, tf.negative)},
    **{
        f.__name__: lambda a, f=f: f(0.9 * tf.tanh(a))
        for f in (tf.asin, tf.acos, tf.atanh, tf.tan, tf.sinh, tf.cosh, tf.exp, tf.math.expm1)
    },
    **{
        f.__name__: lambda a, f=f: f(above(a))
        for f in (tf.sqrt, tf.math.rsqrt, tf.math.log, tf.math.log1p, tf.math.reciprocal)
    },
    "acosh": lambda a: tf.acosh(above(a, 1.0)),
    "cube": lambda a: a**3,
    "stop_gradient": lambda a: a * tf.stop_gradient(a),
    "guarded root": lambda a: tf.sqrt(tf.maximum(a, 0)),
    "guarded power": lambda a: (2 * tf.nn.relu(a)) ** 0.7,
    "clip": lambda a: tf.clip_by_value(a, -0.5, 0.7),
    "cast to int": lambda a: tf.cast(tf.cast(3 * a, tf.int32), tf.float64),
    "cast to bool": lambda a: indicator(tf.cast(tf.cast(3 * a, tf.int32), tf.bool)),
}
BINARY = {
    **{f.__name__: f for f in (tf.add, tf.subtract, tf.multiply, tf.maximum, tf.minimum)},
    **{
        f.__name__: lambda a, b, f=f: indicator(f(a, b))
        for f in (tf.less, tf.less_equal, tf.greater, tf.greater_equal, tf.equal, tf.not_equal)
    },
    "atan2": lambda a, b: tf.atan2(a, above(b)),
    "divide": lambda a, b: a / above(b),
    "divide_no_nan": lambda a, b: tf.math.divide_no_nan(a, tf.round(b)),
    "multiply_no_nan": tf.math.multiply_no_nan,
    "xlogy": lambda a, b: tf.math.xlogy(0.1 + a * a, above(b)),
    "power": lambda a, b: (1 + tf.sigmoid(a)) ** b,
    "mod": lambda a, b: a % above(b),
    "floordiv": lambda a, b: a // above(b),
    "squared_difference": tf.math.squared_difference,
    "and": lambda a, b: indicator((a > 0) & ~(b > 0)),
    "or": lambda a, b: indicator((a > 0) | (b > 0)),
}
TERNARY = {
    "where": lambda a, b, c: tf.where(a > 0, b, c),
    "add_n": lambda a, b, c: tf.add_n([own + 0 * (a + b + c) for own in (a, b, c)]),
    **{
        f.__name__: lambda *args, f=f: f(columns(*args), axis=1, keepdims=True)
        for f in (tf.reduce_sum, tf.reduce_mean, tf.reduce_prod, tf.reduce_max, tf.reduce_min)
    },
    "gather": lambda *args: tf.gather(columns(*args), [2], axis=1),
    "matmul": lambda *args: columns(*args) @ tf.constant([[0.5], [-1.0], [2.0]], tf.float64),
    "split": lambda *args: tf.subtract(*tf.split(columns(*args), 3, axis=1)[1:]),
}
BY_ARITY = {1: UNARY, 2: BINARY, 3: TERNARY}
