"""`fit` against SciPy's least squares, on random small ODEs in random units.

The parameters stand in a random order, and each is a factor, a level or an exponent.
"""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import fnn, jacobian
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import deepxde_misspec as dm

NOISE = 0.002
# Losses of a state of about one, each with the range of its second parameter.
LOSSES = [
    (lambda u, n, xp: u**n, (0.5, 2.7)),
    (lambda u, level, xp: 2 * u / (level + u), (0.4, 1.5)),
    (lambda u, n, xp: 2 * u**n / (1 + u**n), (1.3, 3.5)),
    (lambda u, rate, xp: u * xp.exp(-rate * u), (0.1, 0.4)),
    (lambda u, base, xp: base**u - 1, (1.5, 2.5)),
    (lambda u, gain, xp: xp.tanh(gain * u), (0.7, 1.5)),
]


class RandomODE:
    """A driven state with a random loss, which may feed a second state."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.loss, shapes = LOSSES[seed % len(LOSSES)]
        self.count = int(rng.integers(1, 3))
        truth = {"feed": (0.8, 1.2), "swing": (0.5, 0.75), "k": (1, 1.5), "shape": shapes}
        truth |= {"out": (0.5, 2)} if self.count == 2 else {}
        self.truth = {str(name): rng.uniform(*truth[name]) for name in rng.permutation(list(truth))}
        # An exponent has no unit; a factor may have any.
        self.units = {n: 1.0 if n == "shape" else 10 ** rng.uniform(-6, 6) for n in self.truth}
        self.guesses = {n: value * rng.uniform(0.7, 1.4) for n, value in self.truth.items()}
        self.second, self.sizes = 10 ** rng.uniform(-3, 4), 10 ** rng.uniform(-5, 5, self.count)
        self.times, self.starts = (
            np.r_[0, np.sort(rng.uniform(0, 10, 39))],
            [2.5, 0.3][: self.count],
        )
        self.values = rng.normal(self.solved(np.r_[list(self.truth.values()), self.starts]), NOISE)

    def rates(self, t, u, p, xp):
        lost = p["k"] * self.loss(u[0], p["shape"], xp)
        first = p["feed"] + p["swing"] * xp.sin(1.5 * t) - lost
        return [first, *(lost - p["out"] * second for second in u[1:])]

    def solved(self, unknowns):
        p, starts = dict(zip(self.truth, unknowns)), unknowns[len(self.truth) :]
        tolerances = {"rtol": 1e-10, "atol": 1e-12}
        span = (0, self.times[-1])
        return solve_ivp(
            self.rates, span, starts, "LSODA", self.times, args=(p, np), **tolerances
        ).y

    def reference(self):
        """The best parameters and their standard errors, without units."""
        best = least_squares(
            lambda unknowns: np.ravel(self.solved(unknowns) - self.values) / NOISE,
            np.r_[list(self.truth.values()), self.starts],
            diff_step=1e-5,
        )
        errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
        return dict(zip(self.truth, zip(best.x, errors)))

    def model(self, net):
        p = {n: dm.Parameter(n, own * self.units[n], lower=0) for n, own in self.guesses.items()}

        def equations(t, y):
            u = [y[:, i : i + 1] / size for i, size in enumerate(self.sizes)]
            plain = {name: own / self.units[name] for name, own in p.items()}
            rates = self.rates(t / self.second, u, plain, tf)
            factors = self.sizes / self.second
            return [jacobian(y, t, i=i) - factors[i] * rate for i, rate in enumerate(rates)]

        t = self.second * self.times
        seen = [
            dm.Observations(t, size * values, i, dm.Noise(level=size * NOISE, correlated=False))
            for i, (size, values) in enumerate(zip(self.sizes, self.values))
        ]
        span = dde.geometry.TimeDomain(0, t[-1])
        data = dm.CorrectedPDE(span, equations, seen, 60, discrepancy=None, unknowns=[*p.values()])
        return dm.CorrectedModel(data, net)


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 90))]
)
def test_a_fit_gives_the_estimates_and_the_errors_of_least_squares(seed):
    ode = RandomODE(seed)
    model = ode.model(dm.Spline(ode.count) if seed % 5 else fnn(1, 12, 12, ode.count))
    reference, warnings = ode.reference(), model.fit(progress=False).warnings
    loose = [name for name, (value, error) in reference.items() if error > value / 2]
    assert len(warnings) == bool(loose) and all(repr(name) in warnings[0] for name in loose)
    posterior = dm.laplace(model, 2000, progress=False)
    for name, (value, error) in reference.items():
        assert model.parameters[name] / ode.units[name] == pytest.approx(value, abs=0.2 * error)
        if name not in loose:  # whose draws are far from normal
            spread = posterior.parameters[name].std / ode.units[name]
            assert spread == pytest.approx(error, rel=0.1)
