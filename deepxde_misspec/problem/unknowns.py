"""Unknown constants and functions, used inside the user's equation."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._backend import dde, tf
from .arguments import Fixed, as_number
from .bounds import bounded, raw_start
from .perceptron import Perceptron, Term, as_widths

# While this holds a list, each use of an unknown is noted in it, with the inputs of a Function.
USES: ContextVar[list[tuple[Any, tf.Tensor | None]] | None] = ContextVar("uses", default=None)


# While code is read and not run, this gives the tensor that stands for an unknown and its inputs.
STAND_IN: ContextVar[Callable[..., tf.Tensor] | None] = ContextVar("stand-in", default=None)


class _Unknown(Fixed):
    """A name and bounds."""

    _fixed = ("name", "lower", "upper", "initial", "prior", "varies")

    def __init__(self, name: str, lower: float | None, upper: float | None) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"`name` must be a non-empty string, but is {name!r}.")
        self.name = name
        self.lower = -np.inf if lower in (None, -np.inf) else as_number("lower", lower)
        self.upper = np.inf if upper in (None, np.inf) else as_number("upper", upper)
        if self.lower >= self.upper:
            raise ValueError(f"`lower` of {name!r} must be below `upper`: got {lower}, {upper}.")

    def _start(self, initial: float, *, strictly: bool) -> float:
        initial = as_number("initial", initial)
        on_bound = initial in (self.lower, self.upper)
        if not self.lower <= initial <= self.upper or (strictly and on_bound):
            raise ValueError(
                f"`initial` of {self.name!r} is {initial}; expected a value inside its bounds "
                f"({self.lower}, {self.upper})."
            )
        return initial

    def _note_use(self, inputs: tf.Tensor | None = None) -> None:
        uses = USES.get()
        if uses is not None:
            uses.append((self, inputs))


OPERATORS: dict[np.ufunc, Callable[[Any, Any], Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}


def _exact(value: Any) -> tf.Tensor:
    """A tensor of the default float. `tf.cast` would take a Python number through float32."""
    if isinstance(value, Parameter):
        return +value
    if tf.is_tensor(value):
        return tf.cast(value, tf.as_dtype(dde.config.default_float()))
    return tf.constant(np.asarray(value, dde.config.real(np)))


def _is_derivative(value: Any) -> bool:
    """In forward mode the solution and its derivatives come paired with their function."""
    return isinstance(value, tuple) and callable(value[-1])


def _arithmetic(operation: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    """An operator and its reflection, both acting on the parameter's tensor."""
    return (
        lambda self, other: operation(self._tensor(), _exact(other)),
        lambda self, other: operation(_exact(other), self._tensor()),
    )


class Parameter(_Unknown):
    """An unknown constant. Use it in the equation like a tensor.

    Parameters
    ----------
    name : str
        Its key in `model.parameters` and `posterior.parameters`.
    initial : float
        The first guess, in your own units.
    lower, upper : float, optional
        Bounds that every fit and every draw keeps.
    prior : (mean, std) or a frozen continuous distribution of `scipy.stats`, optional
        What is known before the data; the bounds truncate it. By default a normal distribution
        ten times as wide as the values that could matter in the equation.
    varies : bool
        Whether each run of `Experiments` has its own value, drawn about a typical one: lognormal
        if `lower` is 0, and else normal. `initial` and `prior` are those of the typical value.
    """

    def __init__(
        self,
        name: str,
        initial: float,
        lower: float | None = None,
        upper: float | None = None,
        *,
        prior: Any = None,
        varies: bool = False,
    ) -> None:
        super().__init__(name, lower, upper)
        if not isinstance(varies, bool | np.bool_):
            raise TypeError(f"`varies` of {name!r} is {varies!r}; expected True or False.")
        self.varies = bool(varies)
        self.initial = self._start(initial, strictly=False)
        self.prior = self._distribution(prior)
        self._stored: tf.Variable | None = None

    def _distribution(self, prior: Any) -> Any:
        if prior is None:
            return None
        from scipy import stats  # slow to import

        if isinstance(prior, tuple | list) and len(prior) == 2:
            mean, std = prior
            prior = stats.norm(as_number("prior", mean), as_number("prior", std, positive=True))
        if not isinstance(getattr(prior, "dist", None), stats.rv_continuous):
            raise TypeError(
                f"`prior` of {self.name!r} is {prior!r}; expected (mean, std) or a frozen "
                "continuous distribution such as scipy.stats.lognorm(0.5)."
            )
        if not prior.cdf(self.upper) > prior.cdf(self.lower):
            raise ValueError(
                f"`prior` of {self.name!r} has no mass between its bounds; widen either."
            )
        return prior

    @property
    def _variable(self) -> tf.Variable:
        """Made on first use, so that it has the default float even if that was set later."""
        dtype = tf.as_dtype(dde.config.default_float())
        if self._stored is None or self._stored.dtype != dtype:
            with tf.init_scope():
                start = self.initial if self._stored is None else float(self._stored.numpy())
                self._stored = tf.Variable(start, dtype=dtype, constraint=self._clip)
        return self._stored

    def _clip(self, value: Any) -> tf.Tensor:
        value = tf.convert_to_tensor(value)
        if np.isfinite(self.lower):
            value = tf.maximum(value, self.lower)
        return tf.minimum(value, self.upper) if np.isfinite(self.upper) else value

    def _tensor(self) -> tf.Tensor:
        self._note_use()
        stand_in = STAND_IN.get()
        return self._clip(self._variable) if stand_in is None else stand_in(self, None)

    def numpy(self) -> Any:
        """The present value."""
        return np.clip(self._variable.numpy(), self.lower, self.upper)

    def __float__(self) -> float:
        if not tf.executing_eagerly():
            raise TypeError(
                f"Parameter {self.name!r} is a tensor inside the equation: use tf.exp, tf.sin "
                "and the like on it, not math or NumPy."
            )
        return float(self.numpy())

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {self.numpy():.6g})"

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """`array * parameter` is a tensor. Other NumPy functions work outside the equation."""
        if method == "__call__" and ufunc in OPERATORS and not options:
            return OPERATORS[ufunc](*map(_exact, inputs))
        numbers = (float(a) if isinstance(a, Parameter) else a for a in inputs)
        return getattr(ufunc, method)(*numbers, **options)

    def __pos__(self) -> tf.Tensor:
        return self._tensor()

    def __neg__(self) -> tf.Tensor:
        return -self._tensor()

    def __abs__(self) -> tf.Tensor:
        return abs(self._tensor())

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __pow__, __rpow__ = _arithmetic(operator.pow)
    __lt__, __gt__ = _arithmetic(operator.lt)
    __le__, __ge__ = _arithmetic(operator.le)

    def __tf_tensor__(self, dtype: Any = None, name: Any = None) -> tf.Tensor:
        return self._tensor() if dtype is None else tf.cast(self._tensor(), dtype)


class Function(_Unknown):
    """An unknown function with one output. Call it in the equation: `mu(x)`, `K(u)`, `g(u, v)`.

    Parameters
    ----------
    name : str
        How results refer to it.
    lower, upper : float, optional
        Bounds on its values. With one bound the network learns the logarithm of the distance
        from it, and with two the logit.
    initial : float, optional
        A typical value. By default `fit` finds one from the other terms of the equation.
    hidden : sequence of int, optional
        The widths of a network's hidden layers. Without them, `fit` uses Gaussian processes on a
        spline, and a default network elsewhere.
    """

    def __init__(
        self,
        name: str,
        lower: float | None = None,
        upper: float | None = None,
        *,
        initial: float | None = None,
        hidden: Sequence[int] | None = None,
    ) -> None:
        super().__init__(name, lower, upper)
        self.initial = None if initial is None else self._start(initial, strictly=True)
        self._hidden = as_widths(hidden)
        self._net: Perceptron | None = None
        self._stand_in: Term | None = None  # takes the net's place during a trace

    def __call__(self, *columns: Any) -> tf.Tensor:
        """The values, shape (N, 1), at inputs of shape (N, k) each."""
        tensors = [_exact(c[0] if _is_derivative(c) else c) for c in columns]
        tensors = [t if t.shape.rank == 2 else tf.reshape(t, (-1, 1)) for t in tensors]
        inputs = tensors[0] if len(tensors) == 1 else tf.concat(tensors, axis=1)
        self._note_use(inputs)
        stand_in = STAND_IN.get()
        if stand_in is not None:
            return stand_in(self, inputs)
        if self._stand_in is not None:
            return self._stand_in(inputs)
        if self._net is None:
            self._net = Perceptron(self.name, inputs.shape[1], self._hidden, 1)
            with tf.init_scope():
                self._net.trainable_variables[-1].assign([raw_start(self)])
        if inputs.shape[1] != self._net.inputs:
            raise ValueError(
                f"Function {self.name!r} was first called with {self._net.inputs} input "
                f"column(s) and now with {inputs.shape[1]}. Use one Function for each."
            )
        return bounded(self, self._net(inputs), on_tensor)

    def __repr__(self) -> str:
        return f"Function({self.name!r})"


# What other parts need of an unknown, which its user does not.


def variable_of(constant: Parameter | tf.Variable) -> tf.Variable:
    return constant._variable if isinstance(constant, Parameter) else constant  # noqa: SLF001


def network_of(function: Function) -> Any:
    """None until the function is first called."""
    return function._net  # noqa: SLF001


def on_tensor(name: str, tensor: tf.Tensor) -> tf.Tensor:
    """What `bounded` applies, in TensorFlow."""
    return getattr(tf, name)(tensor)
