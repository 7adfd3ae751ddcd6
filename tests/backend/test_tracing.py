import numpy as np
import tensorflow as tf

from deepxde_misspec.backend.tracing import trace


def test_a_graph_with_large_sums_runs():
    """TensorFlow would rewrite it with temporary variables, which one thread cannot run."""

    def total(x):
        return tf.reduce_mean(tf.add_n([tf.sqrt(x + k) for k in (0.0, 3.0, 8.0, 15.0)]))

    x = tf.ones((3000, 3000), tf.float64)
    assert trace(total, tf.TensorSpec.from_tensor(x))(x) == 1 + 2 + 3 + 4


def test_a_graph_keeps_the_structure_of_its_result_and_reads_what_it_closes_over():
    factor = tf.Variable(2.0)
    graph = trace(lambda x: {"a": (factor * x, None), "b": [x]}, tf.TensorSpec([None]))
    factor.assign(3.0)
    result = graph(tf.constant([1.0, 2.0]))
    assert np.array_equal(result["a"][0], [3, 6]) and result["a"][1] is None
    assert np.array_equal(result["b"], [[1, 2]])
