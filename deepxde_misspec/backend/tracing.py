"""Trace the user's code, which closes over variables, into pure TensorFlow graphs.

A pure graph takes the weights as an argument. It never writes to the user's network, and
threads can share it.
"""

import importlib
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import tensorflow as tf

from .._backend import dde

try:
    from tensorflow.python.eager import context
    from tensorflow.python.framework import ops
except ImportError:  # both only save time and memory
    context = ops = None

gradients_forward, gradients_reverse, _jacobians = (
    importlib.import_module(f"{dde.grad.__package__}.{name}")
    for name in ("gradients_forward", "gradients_reverse", "jacobian")
)
# Tracing patches shared objects and DeepXDE's cache of derivatives.
_TRACING = threading.RLock()
_NESTED = ("While", "If", "Case", "Call", "PyFunc")  # in the types of operations that hold others
_GRADIENTS: dict[str, Any] = getattr(getattr(ops, "_gradient_registry", None), "_registry", {})


_OUR_TRACE: ContextVar[bool] = ContextVar("tracing", default=False)
# While code is read and not run, this gives a tensor's forward-mode derivative along an axis.
FORWARD_DERIVATIVE: ContextVar[Callable[..., Any] | None] = ContextVar("forward", default=None)


class Graph:
    """A traced function. One without loops, branches or calls runs on a single thread.

    On small operations TensorFlow's pool costs more than it gains, competes with the threads that
    run members, and sums in an order that depends on timing. A loop needs the pool: it can wait
    for ever without one.
    """

    def __init__(self, concrete: Any) -> None:
        self.concrete = concrete
        kinds = {op.type for op in concrete.graph.get_operations()}
        self._flat = not any(word in kind for kind in kinds for word in _NESTED)

    def __call__(self, *arguments: tf.Tensor) -> Any:
        fast = tf.executing_eagerly() and _has_fast_calls()
        return self.unchecked(*arguments) if fast else self.concrete(*arguments)

    def unchecked(self, *arguments: tf.Tensor) -> Any:
        """The call by TensorFlow's private interfaces."""
        runtime = context.context()
        before = runtime.function_call_options
        runtime.function_call_options = _call_options(self._flat)
        try:
            # Checking the arguments against the signature would cost as much as a small graph.
            flat = self.concrete.inference_fn.call_flat(*arguments, *self.concrete.captured_inputs)
        finally:
            runtime.function_call_options = before
        return self.concrete.function_type.pack_output(flat)


@cache
def _has_fast_calls() -> bool:
    """Whether the private interfaces of a call work in this release."""
    try:
        graph = Graph(tf.function(lambda x: [2 * x]).get_concrete_function(tf.TensorSpec([])))
        return float(graph.unchecked(tf.constant(1.5))[0]) == 3
    except Exception:
        return False


@cache
def require_substitution() -> None:
    """Refuse a release in which a variable cannot be read as a tensor: nothing public does that."""
    variable = tf.Variable(1.0)

    def doubled(x: tf.Tensor) -> tf.Tensor:
        with substituted([variable], [x]):
            return 2 * variable

    if float(trace(doubled, tf.TensorSpec([]))(tf.constant(3.0))) != 6:
        raise RuntimeError(
            f"TensorFlow {tf.__version__} reads its variables in a way that deepxde-misspec does "
            "not know. Upgrade deepxde-misspec, or install TensorFlow 2.22."
        )


@cache
def _call_options(flat: bool) -> Any:
    config = tf.compat.v1.ConfigProto()
    config.CopyFrom(context.context().config)
    config.allow_soft_placement = True
    # The pass that fuses operations has none for float64, and logs a line for each that it meets.
    rewrites = config.graph_options.rewrite_options
    rewrites.remapping = rewrites.OFF
    # To save memory, large sums would go through variables that a single thread cannot run.
    rewrites.memory_optimization = rewrites.NO_MEM_OPT
    alone = flat and not tf.config.get_visible_devices("GPU")
    return context.FunctionCallOptions("SINGLE_THREADED_EXECUTOR" if alone else None, config)


def trace(function: Callable[..., Any], *specs: tf.TensorSpec) -> Graph:
    """The graph of `function`, with any nested `tf.function` inlined."""

    def inlined(*arguments: tf.Tensor) -> Any:
        token = _OUR_TRACE.set(True)
        try:
            with self_contained():
                return function(*arguments)
        finally:
            _OUR_TRACE.reset(token)

    with _TRACING:
        try:
            return Graph(tf.function(inlined, autograph=False).get_concrete_function(*specs))
        except tf.errors.OperatorNotAllowedInGraphError:
            # AutoGraph is slow, and only needed where the equation branches on a tensor.
            return Graph(tf.function(inlined).get_concrete_function(*specs))


def is_tracing() -> bool:
    """Whether this is inside `trace`, and not a trace of the user's own."""
    return _OUR_TRACE.get()


@contextmanager
def self_contained() -> Iterator[None]:
    """Inside a trace, put everything into its own graph and leave nothing in global tables."""
    with patched(gradients_forward.jacobian, "_Jacobians", _jacobians.Jacobians(_InlineForward)):
        eagerly, gradients = tf.config.functions_run_eagerly(), set(_GRADIENTS.copy())
        tf.config.run_functions_eagerly(True)
        try:
            yield
        finally:
            tf.config.run_functions_eagerly(eagerly)
            dde.grad.clear()
            _hand_over([n for n in _GRADIENTS.copy().keys() - gradients if "CustomGradient" in n])


def _hand_over(names: list[str]) -> None:
    """Make these gradient functions live as long as the graph that is being traced.

    TensorFlow registers each use of a custom gradient for good, and with it the whole graph. In
    float64 every tanh is such a use.
    """
    graph = tf.compat.v1.get_default_graph()
    kept = graph._own_gradients = getattr(graph, "_own_gradients", [])
    for name in names:
        entry = _GRADIENTS.get(name)
        if entry is not None and not isinstance(entry["type"], weakref.ProxyTypes):
            kept.append(entry["type"])
            weakref.finalize(entry["type"], _GRADIENTS.pop, name, None)
            entry["type"] = weakref.proxy(entry["type"])


class _InlineForward(gradients_forward.JacobianForward):  # type: ignore[name-defined]
    """DeepXDE's forward-mode derivative, made of plain operations.

    TensorFlow's forward mode hides each product with a kernel in a function call, where the
    factored Jacobian cannot see it.
    """

    def __call__(self, i: int | None = None, j: int | None = None) -> Any:
        column = 0 if j is None and self.dim_x == 1 else j

        def derivative(x: tf.Tensor) -> tf.Tensor:
            if (marked := FORWARD_DERIVATIVE.get()) is not None:
                return marked(self.ys[0], column)
            y = self.ys[1](x)
            # The pull-back is linear in its seed, so pulling back through it pushes forward.
            seed = tf.zeros_like(y)
            pulled = tf.gradients(y, x, grad_ys=seed, unconnected_gradients="zero")[0]
            return tf.gradients(pulled[:, column], seed, unconnected_gradients="zero")[0]

        if column in range(self.dim_x) and column not in self.J:
            self.J[column] = (derivative(self.xs), derivative)
        return super().__call__(i, j)


def storage(variable: Any) -> tf.Variable:
    """The TensorFlow variable behind a Keras 3 variable, or the variable itself."""
    return variable if isinstance(variable, tf.Variable) else variable.value


@contextmanager
def patched(target: Any, attribute: str, value: Any) -> Iterator[None]:
    """Give one object's attribute another value for a while."""
    with _TRACING:
        before = dict(vars(target))
        vars(target)[attribute] = value
        try:
            yield
        finally:
            if attribute in before:
                vars(target)[attribute] = before[attribute]
            else:
                del vars(target)[attribute]


@contextmanager
def substituted(variables: Sequence[Any], tensors: Sequence[tf.Tensor]) -> Iterator[None]:
    """Make each variable read as the matching tensor.

    Keras has a public scope for this, but `dde.Variable` is a bare TensorFlow variable, and
    every read of either kind goes through one of the methods replaced here.
    """
    with ExitStack() as stack:
        for variable, tensor in zip(variables, tensors, strict=True):
            for method, read in _readers(tensor).items():
                stack.enter_context(patched(storage(variable), method, read))
        yield


def _readers(tensor: tf.Tensor) -> dict[str, Callable[..., tf.Tensor]]:
    return {
        "_read_variable_op": lambda *_, **__: tensor,
        "sparse_read": lambda indices, name=None: tf.gather(tensor, indices),
        "gather_nd": lambda indices, name=None: tf.gather_nd(tensor, indices),
    }


def differentiated() -> list[tf.Tensor]:
    """Inside a trace, every tensor that `dde.grad` has been asked to differentiate so far."""
    caches = (gradients_reverse.jacobian, gradients_forward.jacobian)
    found = [cached.ys for function in caches for cached in function._Jacobians.Js.values()]
    return [ys[0] if isinstance(ys, tuple) else ys for ys in found]
