"""Seeded problems whose written equation is right, or lacks one thing. Only SciPy solves them.

A problem is one of five systems in random units, of which one state is measured at 8 to 300 uneven
times. The fault, the kind of error and the system each cycle with the seed, so that 105 seeds in a
row hold every combination.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from scipy import linalg, optimize, stats
from scipy.integrate import solve_ivp

FAULTS = ("none", "term", "pool", "lag", "none", "drift", "offset")
KINDS = {"term": "term", "pool": "state", "lag": "delay", "drift": "time", "offset": "sensor"}
ERRORS = ("additive", "proportional", "correlated")
AHEAD = 1.5  # the end of a forecast, against that of the record

t, x, y, pool = sympy.symbols("t x y pool")
a, b, c, d = sympy.symbols("a b c d")  # the written parameters, then the fault's


@dataclass(frozen=True)
class Model:
    """Rates, for a time that ends at 1 and states of about 1. The sensor reads `seen`."""

    rates: dict
    starts: dict
    constants: dict
    seen: sympy.Expr = x

    @cached_property
    def _functions(self):
        arguments = [t, list(self.rates), list(self.constants)]
        rates = list(self.rates.values())
        return sympy.lambdify(arguments, rates, "math"), sympy.lambdify(arguments, self.seen)

    @property
    def unknowns(self):
        """The constants, then the starts that are not hidden."""
        return np.array([*self.constants.values(), *self.starts.values()], float)

    def solution(self, times, unknowns=None):
        rates, seen = self._functions
        constants, starts = np.split(
            self.unknowns if unknowns is None else unknowns, [len(self.constants)]
        )
        starts = np.r_[starts, np.zeros(len(self.rates) - len(starts))]

        def bounded(time, states):
            """LSODA never returns from a solution that blows up."""
            return rates(time, np.clip(states, -1e3, 1e3), constants)

        found = solve_ivp(bounded, (0, times[-1]), starts, "LSODA", times, rtol=1e-9, atol=1e-11)
        return seen(times, found.y, constants) if found.success else np.full(len(times), np.nan)


def _system(index, rng):
    """A written model, and the fewest points that can follow it."""
    draw = rng.uniform
    if index == 0:  # a decay
        return Model({x: -a * x}, {x: 1.0}, {a: draw(1.5, 4)}), 8
    if index == 1:  # a logistic growth
        return Model({x: a * x - b * x**2}, {x: draw(0.04, 0.15)}, {a: (r := draw(5, 9)), b: r}), 8
    if index == 2:  # a driven relaxation
        drive = 1 + sympy.sin(round(draw(6, 12), 2) * t)
        return Model(
            {x: b * drive - a * x}, {x: draw(0.1, 1)}, {a: (r := draw(3, 8)), b: r / 2}
        ), 12
    if index == 3:  # an uptake and a loss; the dose is known
        rates = {x: a * y - b * x, y: -a * y}
        return Model(rates, {x: 0.05, y: 2.0}, {a: draw(7, 14), b: draw(1.5, 3)}), 10
    rates = {x: y, y: -a * (x - 1) - b * y}  # a damped spring
    return Model(rates, {x: draw(1.5, 1.8), y: 0.0}, {a: draw(8, 16) ** 2, b: draw(1, 3)}), 20


def _with_fault(model, fault, rng):
    """The true model. Its fault is in the equation that holds the parameter `b`, or else `a`."""
    rates, draw, sign = dict(model.rates), rng.uniform, rng.choice([-1, 1])
    second_order = rates[x] == y
    state, speed = (y, model.constants[a]) if second_order else (x, model.constants[a] ** 0.5 * 2)
    seen, more = x, {}
    if fault == "term":
        shape = (x**3, x / (sympy.Rational(1, 4) + x), sympy.exp(-3 * x) * x * 4)[rng.integers(3)]
        rates[state] -= c * shape
        more = {c: draw(0.15, 0.4) * speed}
    elif fault == "pool":
        flow = c * state - d * pool
        rates |= {state: rates[state] - flow, pool: flow}
        more = {c: draw(2, 6), d: draw(1.5, 5)}
    elif fault == "lag":
        rates = {name: rate * (1 + sympy.tanh(100 * (t - c))) / 2 for name, rate in rates.items()}
        more = {c: draw(0.06, 0.18)}
    elif fault == "drift":
        rates = {name: rate.subs(a, a * sympy.exp(c * t)) for name, rate in rates.items()}
        more = {c: sign * draw(0.3, 0.9)}
    elif fault == "offset":
        seen, more = x + c, {c: draw(0.05, 0.25)}
    return Model(rates, model.starts, model.constants | more, seen)


class Problem:
    """All that a user would have is `rates`, `guesses`, `known`, `times` and `values`."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 31])
        self.seed, self.fault, self.errors = seed, FAULTS[seed % 7], ERRORS[seed % 3]
        self.written, fewest = _system(seed % 5, rng)
        self.true = _with_fault(self.written, self.fault, rng)
        count = round(np.exp(rng.uniform(np.log(fewest), np.log(300))))
        self._times = np.r_[0, (np.arange(1, count) - rng.uniform(0, 0.8, count - 1)) / (count - 1)]
        clean, level = (
            self.true.solution(self._times),
            np.exp(rng.uniform(np.log(0.005), np.log(0.04))),
        )
        self._level, self._root = level, level * self._error_root(clean)
        self._values = clean + self._root @ rng.standard_normal(count)
        self.span, self.size = 10 ** rng.uniform(-2, 4), 10 ** rng.uniform(-3, 4)
        self.times, self.values = self.span * self._times, self.size * self._values
        self._state_in_units(rng)

    def _error_root(self, clean):
        """A Cholesky factor of the errors' covariance. Correlated ones last two mean gaps."""
        if self.errors == "proportional":
            return np.diag(2 * abs(clean))
        gaps = abs(self._times[:, None] - self._times) * len(clean)
        shape = np.exp(-gaps / 2) if self.errors == "correlated" else np.eye(len(clean))
        return np.ptp(clean) * np.linalg.cholesky(shape)

    def _state_in_units(self, rng):
        """The written equations in the user's units, with guesses up to three times off."""
        second_order = self.written.rates[x] == y
        sizes = {x: self.size, y: self.size / self.span**second_order}
        plain = {t: t / self.span} | {name: name / size for name, size in sizes.items()}
        units = {a: 1 / self.span, b: 1 / self.span}
        self.rates = {
            name: sizes[name]
            / self.span
            * rate.subs(plain | {p: p / unit for p, unit in units.items()}, simultaneous=True)
            for name, rate in self.written.rates.items()
        }
        self.truth = {str(p): value * units[p] for p, value in self.written.constants.items()}
        self.guesses = {name: own * 3 ** rng.uniform(-1, 1) for name, own in self.truth.items()}
        dosed = y in self.rates and not second_order
        self.known = {y: self.written.starts[y] * sizes[y]} if dosed else {}

    def future(self):
        """Times past the record, and what a sensor without errors would read then."""
        times = np.linspace(self._times[-1], AHEAD, 21)[1:]
        return self.span * times, self.size * self.true.solution(times)

    def another_run(self, times, start=None):
        """What would be measured at these times, from another first state or the same."""
        unknowns, rng = self.true.unknowns, np.random.default_rng([self.seed, 35])
        if start is not None:
            unknowns[len(self.true.constants)] = start / self.size
        clean = self.true.solution(times / self.span, unknowns)
        if self.errors == "proportional":
            return self.size * clean * (1 + 2 * self._level * rng.standard_normal(len(times)))
        gaps = abs(times[:, None] - times) / self.span * len(self._times)
        shape = np.exp(-gaps / 2) if self.errors == "correlated" else np.eye(len(times))
        errors = np.linalg.cholesky(shape) @ rng.standard_normal(len(times))
        return self.size * (clean + self._root[0, 0] * errors)

    def f_test(self):
        """The p-value of the written model against the true one, with the errors' shape known."""
        if self.fault == "none":
            return np.nan
        (null, fewer), (full, more) = map(self._least_squares, (self.written, self.true))
        left = len(self._times) - more
        ratio = max(null - full, 0) / (more - fewer) / (full / left)
        return stats.f.sf(ratio, more - fewer, left)

    def _least_squares(self, model):
        """The least sum of squares, and the number of unknowns."""
        start = model.unknowns
        free = len(start) - len(self.known)

        def residuals(own):
            misses = model.solution(self._times, np.r_[own, start[free:]]) - self._values
            return linalg.solve_triangular(self._root, np.nan_to_num(misses, nan=1e3), lower=True)

        best = optimize.least_squares(residuals, start[:free], diff_step=1e-5, max_nfev=60)
        return 2 * best.cost, free
