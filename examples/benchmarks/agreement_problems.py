"""Invented problems of many kinds. Each equation is right, and its data determine it."""

import numpy as np
from classical import BVP, ODE, PDE, Problem

PROBLEMS = {}


def _listed(function):
    PROBLEMS[function.__name__] = function
    return function


def _uneven(end, count, seed):
    return np.sort(np.random.default_rng(seed).uniform(0, end, count))


def _grid(places, times):
    return np.array([(x, t) for t in times for x in places], float)


@_listed
def decay_chain():
    """Fast and slow together: a daughter that is made 80 times as fast as it decays. Bq, min."""
    system = ODE(lambda t, y, p, xp: [-p.fast * y[0], p.fast * y[0] - p.slow * y[1]], 600, (5e4, 0))
    truth, t = {"fast": 0.4, "slow": 0.005}, np.geomspace(0.5, 600, 16)
    return Problem(system, truth, (0.4, 2), t, 0.03, measured=(1,), seed=1)


@_listed
def cooling():
    """Seven uneven samples, an unknown start and a large offset. K, s."""
    system = ODE(lambda t, y, p, xp: [-(y[0] - p.room) / p.tau], 3600, (361,), free=(0,))
    t = np.array([60, 150, 420, 500, 1300, 2900, 3600.0])
    return Problem(system, {"tau": 950, "room": 294}, (2.5, 0.66), t, 0.02, seed=2)


@_listed
def tumour():
    """Richards growth over two decades, from nine samples. mm³, days."""
    system = ODE(lambda t, y, p, xp: [p.a * y[0] * (1 - (y[0] / p.K) ** 2)], 60, (12,))
    t = np.array([4, 11, 18, 21, 27, 32, 41, 46, 60.0])
    return Problem(system, {"a": 0.17, "K": 1800}, (0.5, 2), t, 0.05, known=True, seed=3)


@_listed
def heated_block():
    """A hidden heater warms a measured block, which loses heat. K above the room, s."""

    def rates(t, y, p, xp):
        flow = p.contact * (y[0] - y[1])
        return [p.power - flow, 0.25 * flow - p.loss * y[1]]

    system, t = ODE(rates, 1500, (0, 0), size=50), np.linspace(0, 1500, 61)
    truth = {"power": 0.6, "contact": 0.012, "loss": 0.004}
    return Problem(system, truth, (2, 0.4, 1.5), t, 0.01, known=True, measured=(1,), seed=4)


@_listed
def neuron():
    """Relaxation spikes, with the recovery variable hidden and its start unknown. ms."""

    def rates(t, y, p, xp):
        v, w = y
        return [v - v**3 / 3 - w + p.current, p.rate * (v + 0.7 - p.leak * w)]

    system, t = ODE(rates, 80, (-1.1, -0.4), free=(1,)), np.linspace(0, 80, 120)
    truth = {"current": 0.6, "rate": 0.09, "leak": 0.75}
    return Problem(system, truth, (1.5, 0.66, 0.6), t, 0.04, collocation=400, seed=5)


@_listed
def enzyme():
    """Stiff kinetics: the complex forms in milliseconds and turns over for a minute. µM, s."""

    def rates(t, y, p, xp):
        substrate, bound = y
        binding = p.on * substrate * (2 - bound) - p.off * bound
        return [-binding, binding - p.cat * bound]

    system, t = ODE(rates, 60, (50, 0)), np.geomspace(1e-3, 60, 40)
    truth = {"on": 3.0, "off": 45.0, "cat": 1.1}
    return Problem(system, truth, (0.5, 2, 1.6), t, 0.02, measured=(0, 1), collocation=400, seed=6)


@_listed
def fermenter():
    """Monod growth that stops abruptly; the two components differ in size and noise. g/L, h."""

    def rates(t, y, p, xp):
        growth = p.mu * y[0] * y[1] / (p.K + y[1])
        return [growth, -growth / p.gain]

    system, t = ODE(rates, 16, (0.08, 30)), _uneven(16, 24, 7)
    truth = {"mu": 0.42, "K": 4.0, "gain": 0.11}
    return Problem(system, truth, (1.5, 0.4, 2), t, 0.015, measured=(0, 1), seed=7)


@_listed
def tuning_fork():
    """Fifty oscillations, from an unknown start. m, s."""
    system = ODE(
        lambda t, y, p, xp: -2 * p.decay * y[1] - (2 * np.pi * p.pitch) ** 2 * y[0],
        50 / 440,
        (2e-4, 0.2),
        free=(0, 1),
        order=2,
        method="DOP853",
    )
    truth, t = {"pitch": 440, "decay": 12}, np.linspace(0, system.end, 500)
    return Problem(system, truth, (1.02, 2), t, 0.05, collocation=1000, seed=8)


@_listed
def pendulum():
    """A wide swing, released from rest at an unknown angle. rad, s."""
    system = ODE(
        lambda t, y, p, xp: -p.friction * y[1] - 9.81 / p.length * xp.sin(y[0]),
        9,
        (2.4, 0),
        free=(0,),
        order=2,
    )
    truth, t = {"length": 0.8, "friction": 0.22}, _uneven(9, 70, 9)
    return Problem(system, truth, (1.2, 0.4), t, 0.03, known=True, seed=9)


@_listed
def greenhouse():
    """Rough forcing: sunshine through passing clouds, logged every half hour. °C, h, W/m²."""
    logged = np.linspace(0, 48, 97)
    clear = np.maximum(0, -800 * np.cos(2 * np.pi * logged / 24))
    sun = clear * np.random.default_rng(10).uniform(0.2, 1, len(logged))
    system = ODE(
        lambda t, y, p, xp: [p.gain * p.forcing - p.loss * (y[0] - 9)],
        48,
        (13,),
        free=(0,),
        forcing=(logged, sun),
        method="DOP853",
    )
    truth, t = {"gain": 0.025, "loss": 0.7}, np.linspace(0, 48, 130)
    return Problem(system, truth, (0.4, 2), t, 0.03, collocation=400, seed=10)


@_listed
def shaken_frame():
    """A second-order equation under a ground acceleration of white noise. m, s."""
    logged = np.linspace(0, 6, 61)
    system = ODE(
        lambda t, y, p, xp: -p.forcing - p.damping * y[1] - p.stiffness * y[0],
        6,
        (0, 0),
        order=2,
        forcing=(logged, np.random.default_rng(11).normal(0, 1.5, len(logged))),
        size=0.05,
        method="DOP853",
    )
    truth, t = {"stiffness": 40, "damping": 1.2}, np.linspace(0, 6, 100)
    return Problem(system, truth, (1.3, 2.5), t, 0.05, known=True, collocation=400, seed=11)


@_listed
def epidemic():
    """Three cases among two million, with the susceptible hidden. People, days."""

    def rates(t, y, p, xp):
        infections = p.beta * y[0] * y[1] / 2e6
        return [-infections, infections - p.gamma * y[1]]

    system, t = ODE(rates, 120, (2e6 - 3, 3)), np.arange(3.0, 121, 3)
    return Problem(
        system, {"beta": 0.42, "gamma": 0.17}, (1.6, 0.5), t, 0.04, measured=(1,), seed=12
    )


@_listed
def plankton():
    """Three cycles of prey and grazers, from an unknown start. Per mL, days."""

    def rates(t, y, p, xp):
        prey, grazers = y
        return [prey * (p.birth - p.grazing * grazers), grazers * (p.uptake * prey - p.death)]

    system, t = ODE(rates, 36, (9000, 20), free=(0, 1)), np.linspace(0, 36, 37)
    truth = {"birth": 0.8, "grazing": 0.02, "uptake": 1e-4, "death": 0.45}
    return Problem(system, truth, (1.5, 2, 0.5, 0.66), t, 0.08, measured=(0, 1), seed=13)


@_listed
def biofilm():
    """A nonlinear boundary-value problem: oxygen consumed on its way into a film. mg/L, µm."""
    system = BVP(lambda x, u, p, xp: p.demand * u[0] / (p.K + u[0]), 400, {0: 8}, {1: 0}, 8)
    truth, x = {"demand": 3e-4, "K": 2.0}, np.linspace(10, 400, 25)
    return Problem(system, truth, (2, 0.5), x, 0.01, seed=14)


@_listed
def rail():
    """A fourth-order beam on an elastic bed, clamped at one end and free at the other. m, N."""
    system = BVP(
        lambda x, u, p, xp: (4e3 * (1 + x) - p.bed * u[0]) / p.rigidity,
        5,
        {0: 0, 1: 0},
        {2: 0, 3: 0},
        0.01,
    )
    truth, x = {"rigidity": 6e6, "bed": 2e6}, np.linspace(0.25, 5, 20)
    return Problem(system, truth, (0.4, 2), x, 0.01, known=True, collocation=60, seed=15)


@_listed
def copper_rod():
    """Diffusion: a hot spot spreads along a rod, past five thermometers. K, m, s."""
    system = PDE(
        lambda x, u, p, xp: p.alpha * u[2] - p.loss * (u[0] - 293),
        0.5,
        240,
        lambda x: 293 + 60 * np.exp(-(((x - 0.22) / 0.05) ** 2)),
        {0: 293},
        {1: 0},
        nodes=48,
    )
    points = _grid([0.08, 0.16, 0.24, 0.32, 0.45], np.linspace(8, 240, 20))
    truth = {"alpha": 1.1e-4, "loss": 2e-3}
    return Problem(system, truth, (3, 0.5), points, 0.03, collocation=600, seed=16)


@_listed
def invasion():
    """A travelling front of a bistable population. Fraction of capacity, km, years."""
    system = PDE(
        lambda x, u, p, xp: p.D * u[2] + p.r * u[0] * (1 - u[0]) * (u[0] - 0.2),
        200,
        40,
        lambda x: 0.5 - 0.5 * np.tanh((x - 50) / 7),
        {1: 0},
        {1: 0},
        nodes=72,
    )
    points = _grid(np.linspace(5, 195, 32), [8, 16, 24, 32, 40])
    return Problem(system, {"D": 18, "r": 1.5}, (2, 0.5), points, 0.05, collocation=600, seed=17)


@_listed
def river_dye():
    """Advection, diffusion and loss of a pulse, seen at three stations. µg/L, m, s."""
    system = PDE(
        lambda x, u, p, xp: p.D * u[2] - p.speed * u[1] - p.loss * u[0],
        3000,
        4000,
        lambda x: 80 * np.exp(-(((x - 600) / 150) ** 2)),
        {0: 0},
        {1: 0},
        nodes=64,
    )
    points = _grid([900, 1400, 2000], np.linspace(100, 4000, 40))
    truth = {"D": 12, "speed": 0.4, "loss": 1e-4}
    return Problem(system, truth, (2.5, 0.66, 2), points, 0.04, True, collocation=600, seed=18)


@_listed
def burgers():
    """A wave that steepens against a wall, measured at scattered points. cm/s, cm, s."""
    system = PDE(
        lambda x, u, p, xp: p.nu * u[2] - p.steepening * u[0] * u[1],
        10,
        3,
        lambda x: 4 * np.sin(np.pi * x / 10),
        {0: 0},
        {0: 0},
    )
    points = np.random.default_rng(19).random((150, 2)) * [10, 3]
    truth = {"nu": 0.8, "steepening": 1.0}
    return Problem(system, truth, (3, 0.5), points, 0.03, known=True, collocation=600, seed=19)
