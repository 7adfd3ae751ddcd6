"""Least squares through SciPy's solvers: the reference that the package is measured against.

A `Problem` states an equation and its measurements once, and gives both the reference and the
`CorrectedModel`. Right-hand sides take `(t, y, p, xp)`: the coordinate, a list of the state's
columns, the parameters as attributes, and `numpy` or `tensorflow`. Only the right-hand side and
the data are shared: the reference calls nothing in the package.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from types import SimpleNamespace

import deepxde as dde
import numpy as np
import tensorflow as tf
from numpy.polynomial import chebyshev
from scipy import stats
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import least_squares

import deepxde_misspec as dm

TOLERANCE = 1e-9
jacobian, hessian = dde.grad.jacobian, dde.grad.hessian


def _integrate(rates, span, start, times, size, fine, method="LSODA"):
    """The state at sorted, distinct times, one row for each; NaN if the solver gives up."""
    rtol = TOLERANCE / 100 if fine else TOLERANCE
    # The absolute tolerance is small so that a state which grows from a tiny seed stays accurate.
    found = solve_ivp(rates, span, start, method, times, rtol=rtol, atol=1e-2 * rtol * size)
    return found.y.T if found.success else np.full((len(times), len(start)), np.nan)


def _derivative(u, x, order):
    """A derivative of one column along the first coordinate, as a DeepXDE script writes it."""
    for _ in range(order // 2):
        u = hessian(u, x)
    return jacobian(u, x, j=0) if order % 2 else u


def _condition(geometry, length, side, order, value):
    """A derivative's value at the lower end (side 0) or the upper end (side 1)."""

    def there(x, on):
        return on and (x[0] > length / 2) == side

    if order == 0:
        return dde.icbc.DirichletBC(geometry, lambda x: value, there)
    if order == 1 and not isinstance(geometry, dde.geometry.TimeDomain):
        return dde.icbc.NeumannBC(geometry, lambda x: value if side else -value, there)
    return dde.icbc.OperatorBC(geometry, lambda x, u, _: _derivative(u, x, order) - value, there)


def _ends(system):
    """The side, the order of the derivative and the value of each boundary condition."""
    sides = enumerate((system.left, system.right))
    return [(side, order, value) for side, given in sides for order, value in given.items()]


@dataclass(frozen=True)
class ODE:
    """y' = rates(t, y, p, xp) on [0, end]; with `order=2`, x'' = rates(t, [x, x'], p, xp)."""

    rates: Callable
    end: float
    start: tuple
    free: tuple = ()  # the indices of the initial values that the fits are not told
    order: int = 1
    forcing: tuple | None = None  # (times, values), joined by lines; `rates` reads `p.forcing`
    size: float | None = None  # of the state; needed where it starts from zero
    method: str = "LSODA"

    inputs = 1

    @property
    def outputs(self):
        return len(self.start) // self.order

    @property
    def sizes(self):
        size = self.size or np.abs(self.start[: self.outputs]).max()
        return np.repeat(size / self.end ** np.arange(self.order), self.outputs)

    def solve(self, parameters, start, points, fine):
        p = SimpleNamespace(**parameters)

        def rates(t, y):
            if self.forcing:
                p.forcing = np.interp(t, *self.forcing)
            highest = self.rates(t, y, p, np)
            return highest if self.order == 1 else [y[1], highest]

        # A step across a corner of the forcing would lose the solver's order.
        corners = np.union1d([0, self.end], self.forcing[0] if self.forcing else [])
        times = np.union1d(points, corners)
        y = np.empty((len(times), len(start)))
        y[0] = start
        for i, j in pairwise(np.searchsorted(times, corners)):
            span, later = times[[i, j]], slice(i + 1, j + 1)
            y[later] = _integrate(rates, span, y[i], times[later], self.sizes, fine, self.method)
        return y[np.searchsorted(times, points), : self.outputs]

    def data(self, parameters, observations, points):
        def residuals(t, u, **logged):
            p = SimpleNamespace(**parameters, **logged)
            if self.order == 2:
                return hessian(u, t) - self.rates(t, [u, jacobian(u, t)], p, tf)
            rates = self.rates(t, [u[:, i : i + 1] for i in range(self.outputs)], p, tf)
            return [jacobian(u, t, i=i) - rate for i, rate in enumerate(rates)]

        def initial(i, value):
            if i < self.outputs:
                return dde.icbc.IC(span, lambda t: value, lambda _, on: on, component=i)
            return _condition(span, self.end, 0, 1, value)

        span = dde.geometry.TimeDomain(0, self.end)
        known = [initial(i, float(v)) for i, v in enumerate(self.start) if i not in self.free]
        forced = self.forcing is not None
        return dm.CorrectedPDE(
            span,
            (lambda t, u, q: residuals(t, u, forcing=q))
            if forced
            else lambda t, u: residuals(t, u),
            observations + known,
            points,
            2,
            auxiliary_var_function=(lambda t: np.interp(t, *self.forcing)) if forced else None,
            discrepancy=None,
        )


@dataclass(frozen=True)
class BVP:
    """The highest derivative of u is highest(x, [u, u', ...], p, xp) on [0, length].

    `left` and `right` map the order of a derivative to its value there. Together they hold as
    many conditions as the equation's order.
    """

    highest: Callable
    length: float
    left: dict
    right: dict
    size: float

    inputs, outputs, start, free = 1, 1, (), ()

    def solve(self, parameters, start, points, fine):
        p, ends = SimpleNamespace(**parameters), _ends(self)
        # SciPy's tolerance is partly absolute, so it is given the problem without units.
        units = self.size / self.length ** np.arange(len(ends) + 1)

        def slopes(x, y):
            highest = self.highest(x * self.length, y * units[:-1, None], p, np)
            return np.vstack([y[1:], highest / units[-1]])

        def conditions(*y):
            return np.array([y[side][order] - value / units[order] for side, order, value in ends])

        mesh = np.linspace(0, 1, 801 if fine else 201)
        first = np.zeros((len(ends), len(mesh)))
        found = solve_bvp(slopes, conditions, mesh, first, tol=1e-7, max_nodes=20_000)
        u = self.size * found.sol(points / self.length)[0, :, None]
        return u if found.success else np.nan * u

    def data(self, parameters, observations, points):
        p, ends = SimpleNamespace(**parameters), _ends(self)

        def equation(x, u):
            *lower, highest = (_derivative(u, x, order) for order in range(len(ends) + 1))
            return highest - self.highest(x, lower, p, tf)

        line = dde.geometry.Interval(0, self.length)
        known = [_condition(line, self.length, *end) for end in ends]
        return dm.CorrectedPDE(line, equation, observations + known, points, 2, discrepancy=None)


@dataclass(frozen=True)
class PDE:
    """u_t = rate(x, [u, u_x, u_xx], p, xp) on [0, length] × [0, end], from u = initial(x).

    `left` and `right` hold one condition each, as in `BVP`. The reference is the method of lines
    on Chebyshev points, so the initial profile should be smooth and meet both conditions.
    """

    rate: Callable
    length: float
    end: float
    initial: Callable
    left: dict
    right: dict
    nodes: int = 40

    inputs, outputs, start, free = 2, 1, (), ()

    def solve(self, parameters, start, points, fine):
        p, ends = SimpleNamespace(**parameters), _ends(self)
        n = self.nodes * 3 // 2 if fine else self.nodes
        z = chebyshev.chebpts2(n)
        x = (z + 1) * self.length / 2
        to_series = np.linalg.inv(chebyshev.chebvander(z, n - 1))
        slope = chebyshev.chebvander(z, n - 2) @ chebyshev.chebder(to_series, scl=2 / self.length)
        derivatives = np.stack([np.eye(n), slope, slope @ slope])

        # The conditions fix the two end values: u = extend @ (inner values) + offset.
        rows = [derivatives[order, -side] for side, order, _ in ends]
        inverse = np.linalg.inv(np.vstack([rows, np.eye(n)[1:-1]]))
        offset, extend = inverse[:, :2] @ [value for *_, value in ends], inverse[:, 2:]
        linear, constant = derivatives[:, 1:-1] @ extend, derivatives[:, 1:-1] @ offset

        def rates(t, inner):
            return self.rate(x[1:-1], linear @ inner + constant, p, np)

        first = self.initial(x[1:-1])
        times, when = np.unique(points[:, 1], return_inverse=True)
        inner = _integrate(rates, (0, self.end), first, times, 100 * np.abs(first).max(), fine)
        series = (inner @ extend.T + offset) @ to_series.T
        basis = chebyshev.chebvander(2 * points[:, 0] / self.length - 1, n - 1)
        return np.sum(basis * series[when], axis=1, keepdims=True)

    def data(self, parameters, observations, points):
        p = SimpleNamespace(**parameters)

        def equation(x, u):
            in_space = [_derivative(u, x, order) for order in range(3)]
            return jacobian(u, x, j=1) - self.rate(x[:, :1], in_space, p, tf)

        line, span = dde.geometry.Interval(0, self.length), dde.geometry.TimeDomain(0, self.end)
        box = dde.geometry.GeometryXTime(line, span)
        known = [_condition(box, self.length, *end) for end in _ends(self)]
        known.append(dde.icbc.IC(box, lambda x: self.initial(x[:, :1]), lambda _, on: on))
        edge = points // 10
        return dm.CorrectedTimePDE(
            box, equation, observations + known, points, edge, edge, discrepancy=None
        )


@dataclass(frozen=True)
class Reference:
    """The least-squares fit. Its mappings leave out the unknown initial values."""

    estimates: dict
    errors: dict  # standard errors
    noise: np.ndarray  # of each measured component, as given or as estimated
    rss: float  # the sum of the squared residuals, each in units of its noise
    dof: int
    quantile: float  # the half-width of a 95% interval, in standard errors
    converged: bool
    seconds: float

    def interval(self, name):
        half = self.quantile * self.errors[name]
        return self.estimates[name] - half, self.estimates[name] + half

    def distance(self, values, origin=None):
        """The largest difference from the estimates, or from `origin`, in standard errors."""
        origin = origin or self.estimates
        return float(np.max([abs(values[n] - origin[n]) / e for n, e in self.errors.items()]))


@dataclass(frozen=True)
class Problem:
    """An equation whose parameters are all positive, and noisy measurements of its solution."""

    system: ODE | BVP | PDE
    truth: dict
    off: tuple  # each first guess, as a multiple of the truth
    points: np.ndarray  # shape (N,), or (N, 2) for a PDE
    noise: float  # as a fraction of the standard deviation of each measured component
    known: bool = False  # whether the fits are told the noise
    measured: tuple = (0,)
    collocation: int = 200
    seed: int = 0  # of the noise

    @property
    def guesses(self):
        pairs = zip(self.truth.items(), self.off, strict=True)
        return {name: float(value * factor) for (name, value), factor in pairs}

    def solve(self, parameters, start, fine=False):
        """The measured components at the points, shape (N, components)."""
        return self.system.solve(parameters, start, self.points, fine)[:, list(self.measured)]

    @cached_property
    def simulated(self):
        """The measurements, shape (N, components), and the true noise of each component."""
        clean = self.solve(self.truth, self.system.start, fine=True)
        sigma = self.noise * clean.std(axis=0)
        return clean + np.random.default_rng(self.seed).normal(0, sigma, clean.shape), sigma

    def reference(self, fine=False):
        """Fit from the truth. `fine` tightens the solver, to show what its own error does."""
        (values, sigma), system = self.simulated, self.system
        began, count, free = time.perf_counter(), len(self.truth), list(system.free)
        truth = np.array([*self.truth.values(), *(system.start[i] for i in free)], float)
        scale = np.r_[truth[:count], [abs(system.start[i]) or system.sizes[i] for i in free]]

        # SciPy's difference steps are relative. Counting each parameter's zero as 1, and each
        # initial value's as 10, keeps them above the solver's error when a value is near zero.
        zero = np.r_[np.ones(count), np.full(len(free), 10.0)]
        lower = np.r_[np.ones(count), np.full(len(free), -np.inf)]

        def residuals(z, sigma):
            unknowns, start = (z - zero) * scale, np.array(system.start, float)
            start[free] = unknowns[count:]
            with np.errstate(all="ignore"):  # a trial step may blow up; it is then shortened
                solution = self.solve(dict(zip(self.truth, unknowns)), start, fine)
            return ((solution - values) / sigma).ravel()

        z = zero + truth / scale
        settings = {"diff_step": 1e-4 / zero, "ftol": 1e-7, "xtol": 1e-10, "max_nfev": 100}
        for _ in range(30):
            fit = least_squares(residuals, z, "3-point", (lower, np.inf), args=[sigma], **settings)
            z, r = fit.x, fit.fun.reshape(values.shape)
            left, singular, right = np.linalg.svd(fit.jac, full_matrices=False)
            # Each component loses the degrees of freedom that the fit spends on it: its leverage.
            spare = len(r) - np.sum(left**2, axis=1).reshape(r.shape).sum(axis=0)
            change = np.ones(len(sigma)) if self.known else np.sqrt(np.sum(r**2, axis=0) / spare)
            sigma = sigma * change
            # A factor common to all the weights does not move the minimum.
            if settled := np.ptp(change) < 1e-3 * change.mean():
                break
        with np.errstate(divide="ignore"):
            errors = change.mean() * scale * np.linalg.norm(right.T / singular, axis=1)
        dof = values.size - len(z)
        return Reference(
            dict(zip(self.truth, ((z - zero) * scale).tolist())),
            dict(zip(self.truth, errors.tolist())),
            sigma,
            float(np.sum((r / change) ** 2)),
            dof,
            float(stats.norm.ppf(0.975) if self.known else stats.t.ppf(0.975, dof)),
            bool(fit.success and settled),
            time.perf_counter() - began,
        )

    def net(self, width=24):
        layers = [self.system.inputs, width, width, self.system.outputs]
        return dde.nn.FNN(layers, "tanh", "Glorot normal")

    def spline(self):
        return dm.Spline(self.system.outputs)

    def model(self, space, collocation=None):
        """The equation as written, on a net or a spline. The observations are its first terms."""
        values, sigma = self.simulated
        parameters = {n: dm.Parameter(n, guess, lower=0) for n, guess in self.guesses.items()}
        observations = [
            dm.Observations(self.points, column, i, float(level) if self.known else "unknown")
            for i, column, level in zip(self.measured, values.T, sigma)
        ]
        data = self.system.data(parameters, observations, collocation or self.collocation)
        return dm.CorrectedModel(data, space)


def use_float(name):
    """Set the precision, even if nets have been built in another."""
    dde.config.set_default_float(name)
    tf.keras.mixed_precision.set_global_policy(name)  # Keras keeps that of its first layer


def describe(error):
    """An exception on one line that fits in a table's cell."""
    return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())[:200]


def show(*cells, header=False):
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        show(*["---"] * len(cells))
