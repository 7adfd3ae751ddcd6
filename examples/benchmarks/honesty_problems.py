"""Random problems with known answers. The seed alone decides each, its family included.

A family takes a generator, the length T of the record and the size A of the state, and returns
the equation, its true parameters and the measured components. Rates are drawn as multiples of
1 / T, so that the record shows the dynamics whatever the units.
"""

import numpy as np
from classical import ODE, PDE, Problem


def log_uniform(rng, low, high):
    """A log-uniform number."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _maybe(rng, *indices):
    """Initial values that are unknown in half of the problems."""
    return indices if rng.random() < 0.5 else ()


def decay(rng, T, A):
    system = ODE(lambda t, y, p, xp: [-p.k * y[0]], T, (A,), _maybe(rng, 0))
    return system, {"k": log_uniform(rng, 1, 8) / T}, (0,)


def logistic(rng, T, A):
    start = (A * log_uniform(rng, 0.01, 0.2),)
    system = ODE(lambda t, y, p, xp: [p.r * y[0] * (1 - y[0] / p.K)], T, start, _maybe(rng, 0))
    return system, {"r": log_uniform(rng, 6, 15) / T, "K": A}, (0,)


def absorption(rng, T, A):
    system = ODE(lambda t, y, p, xp: [-p.ka * y[0], p.ka * y[0] - p.ke * y[1]], T, (A, 0))
    return system, {"ka": log_uniform(rng, 6, 30) / T, "ke": log_uniform(rng, 1, 4) / T}, (1,)


def compartments(rng, T, A):
    def rates(t, y, p, xp):
        exchange = p.k12 * y[0] - p.k21 * y[1]
        return [-exchange - p.k10 * y[0], exchange]

    ranges = {"k12": (4, 12), "k21": (2, 6), "k10": (2, 6)}
    return ODE(rates, T, (A, 0)), {n: log_uniform(rng, *r) / T for n, r in ranges.items()}, (0,)


def oscillator(rng, T, A):
    omega = 2 * np.pi * log_uniform(rng, 1, 4) / T
    start, free = (A, A * omega * rng.uniform(-1, 1)), _maybe(rng, 0, 1)
    system = ODE(lambda t, y, p, xp: -p.c * y[1] - p.k * y[0], T, start, free, order=2)
    return system, {"k": omega**2, "c": log_uniform(rng, 1, 6) / T}, (0,)


def epidemic(rng, T, A):
    def rates(t, y, p, xp):
        infections, recoveries = p.beta * y[0] * y[1] / A, p.gamma * y[1]
        return [-infections, infections - recoveries, recoveries]

    seed, reproduction = log_uniform(rng, 1e-3, 3e-2), log_uniform(rng, 1.8, 5)
    # The peak comes after about log(1 / seed) e-foldings; this puts it near the middle or before.
    gamma = float(-np.log(seed)) * log_uniform(rng, 2, 3.5) / (reproduction - 1) / T
    system = ODE(rates, T, (A * (1 - seed), A * seed, 0))
    return system, {"beta": reproduction * gamma, "gamma": gamma}, (1,)


def michaelis_menten(rng, T, A):
    system = ODE(lambda t, y, p, xp: [-p.V * y[0] / (p.K + y[0])], T, (A,), _maybe(rng, 0))
    K = A * log_uniform(rng, 0.15, 1)
    # The substrate is down to 5% at the time (0.95 A + 3 K) / V.
    return system, {"V": (A + 3 * K) * log_uniform(rng, 1, 1.8) / T, "K": K}, (0,)


def predator_prey(rng, T, A):
    def rates(t, y, p, xp):
        return [y[0] * (p.a - p.b * y[1]), y[1] * (p.d * y[0] - p.c)]

    omega, skew = 2 * np.pi * log_uniform(rng, 1, 2.5) / T, log_uniform(rng, 0.7, 1.5)
    a, c, predators = omega * skew, omega / skew, A * log_uniform(rng, 0.05, 1)
    start = (A * log_uniform(rng, 1.5, 2.5), predators * log_uniform(rng, 0.5, 1.5))
    truth = {"a": a, "b": a / predators, "c": c, "d": c / A}
    return ODE(rates, T, start, _maybe(rng, 0, 1)), truth, (0, 1)


def diffusion(rng, T, A):
    L, ripple = log_uniform(rng, 1e-2, 1e3), rng.uniform(0.5, 1)
    system = PDE(
        lambda x, u, p, xp: p.D * u[2] - p.k * u[0],
        L,
        T,
        # Two modes, since the decay of one cannot tell diffusion from loss.
        lambda x: A * (np.sin(np.pi * x / L) + ripple * np.sin(2 * np.pi * x / L)),
        {0: 0},
        {0: 0},
        nodes=20,
    )
    return (
        system,
        {"D": log_uniform(rng, 0.02, 0.1) * L**2 / T, "k": log_uniform(rng, 0.5, 2) / T},
        (0,),
    )


def front(rng, T, A):
    L = log_uniform(rng, 1e-2, 1e3)
    system = PDE(
        lambda x, u, p, xp: p.D * u[2] + p.r * u[0] * (1 - u[0] / A),
        L,
        T,
        lambda x: 0.8 * A * np.cos(np.pi * x / (2 * L)) ** 12,
        {1: 0},
        {1: 0},
        nodes=32,
    )
    return (
        system,
        {"D": log_uniform(rng, 0.008, 0.03) * L**2 / T, "r": log_uniform(rng, 3, 7) / T},
        (0,),
    )


_ODES = (
    decay,
    logistic,
    absorption,
    compartments,
    oscillator,
    epidemic,
    michaelis_menten,
    predator_prey,
)
_PDES = (diffusion, front)
FAMILIES = {family.__name__: family for family in _ODES + _PDES}


def family_of(seed):
    """The name of a seed's family: a PDE for one seed in ten."""
    rng = np.random.default_rng([seed, 0])
    group = _PDES if rng.random() < 0.1 else _ODES
    return group[rng.integers(len(group))].__name__


def _points(rng, system, count):
    # One in each of `count` strata: a few free draws can all miss where anything happens.
    strata = (np.arange(count) + rng.random(count)) / count
    if system.inputs == 2:
        places = rng.permutation((np.arange(count) + rng.random(count)) / count)
        return np.c_[places * system.length, strata * system.end]
    return system.end * (strata if rng.random() < 0.5 else np.linspace(0, 1, count))


def draw(seed):
    """The problem of a seed."""
    rng = np.random.default_rng([seed, 1])
    T, A = log_uniform(rng, 1e-2, 1e4), log_uniform(rng, 1e-3, 1e4)
    system, truth, measured = FAMILIES[family_of(seed)](rng, T, A)
    free = len(truth) + len(system.free)
    # Drawing from below six, and raising to it, gives a quarter of the problems at most 12 values.
    values = max(6, round(log_uniform(rng, 4.3, 300)))
    # A component that could be fitted exactly would have no noise to estimate.
    count = max(-(-max(values, free + 3) // len(measured)), free + 1)
    return Problem(
        system,
        truth,
        tuple(log_uniform(rng, 1e-3, 1e3) for _ in truth),
        _points(rng, system, count),
        noise=log_uniform(rng, 1e-3, 0.2),
        known=bool(rng.random() < 0.5),
        measured=measured,
        collocation=400 if system.inputs == 2 else 120,
        seed=int(rng.integers(2**32)),
    )
