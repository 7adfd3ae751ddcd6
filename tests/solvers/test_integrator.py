"""The integrator against SciPy and exact answers, and its sensitivities against differences."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.integrate import solve_ivp

from deepxde_misspec.expression.graph import COMPARISONS, OPERATIONS, apply
from deepxde_misspec.problem.value import (
    TIME,
    Log,
    Problem,
    Run,
    Sensor,
    State,
    Unknown,
    derivative,
    parameter,
)
from deepxde_misspec.readers.text import read
from deepxde_misspec.solvers.integrator import steps
from deepxde_misspec.solvers.integrator.smoother import drawn_paths
from deepxde_misspec.solvers.integrator.solver import Forcing, Integrator

TIGHT = {"rtol": 1e-11, "atol": 1e-13}


def solver(text, times, values, measured=None, **columns):
    """For a text that measures x, with the values of its unknowns by name."""
    table = {"t": times, "x": np.ones(len(times)) if measured is None else measured} | columns
    problem = read(text.split("; "), table, "t", None, None, "unknown")[0]
    values = np.array([values[unknown.name] for unknown in problem.parameters], float)
    return Integrator(problem, abs(values) + (values == 0)), values


def assert_solves(text, times, values, expected, error=1e-6, **columns):
    integrator, values = solver(text, times, values, **columns)
    found, size = integrator.predict(values, 1e-9), np.max(np.abs(expected))
    np.testing.assert_allclose(found.values, expected, atol=error * size, rtol=0)
    for index, step in enumerate(np.diag(1e-5 * abs(values))):
        above, below = (integrator.predict(values + s * step, 1e-11, None, False) for s in (1, -1))
        change = (above.values - below.values) / 2e-5
        scale = max(abs(change).max(), size)
        np.testing.assert_allclose(
            found.jacobian[:, index] * abs(values[index]), change, atol=2e-4 * scale, rtol=0
        )


@pytest.mark.parametrize(("table", "order"), [(steps.EXPLICIT, 5), (steps.IMPLICIT, 4)])
def test_each_method_and_its_estimate_meet_the_conditions_of_their_orders(table, order):
    a, count = table[:-1], order + 2
    c, b = a.sum(axis=1), a[count - 1]
    for weights, reached in ((b, order), (b - table[-1], order - 1)):
        for k in range(reached):
            assert weights @ c**k == pytest.approx(1 / (k + 1), abs=1e-13)
        assert weights @ a @ c == pytest.approx(1 / 6, abs=1e-13)
    assert [b @ a @ c**2, b @ a @ a @ c, b * c @ a @ c] == pytest.approx([1 / 12, 1 / 24, 1 / 8])


def test_the_interpolant_of_a_step_is_of_the_fourth_order_and_ends_at_its_end():
    a, powers = steps.EXPLICIT[:-1], np.arange(1, 5)
    c, weights = a.sum(axis=1), steps.DENSE @ 0.37**powers
    np.testing.assert_allclose(steps.DENSE.sum(axis=1), a[-1], atol=1e-13)
    np.testing.assert_allclose(weights @ c[:, None] ** (powers - 1), 0.37**powers / powers, 1e-12)
    assert weights @ a @ a @ c == pytest.approx(0.37**4 / 24)


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_dense_record_is_interpolated_up_to_each_corner_of_an_input(repeats):
    t = np.repeat(np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 9, 1500))], repeats)
    text = "z'' = -w^2*z; z(0) = 1; z'(0) = 0; x = z + 0.1*t"
    assert_solves(text, t, {"w": 2.0}, np.cos(2 * t) + 0.1 * t, 1e-7)
    integrator, values = solver("x' = -k*x + u; x(0) = 0", t, {"k": 1.0}, u=0 * t)
    run = replace(integrator.problem.runs[0], inputs=(Log(np.array([0, 4, 4]), np.r_[1, 1, 0]),))
    path = integrator.path(run, values, t, 1e-9)
    exact = -np.expm1(-np.minimum(t, 4)) * np.exp(-np.maximum(t - 4, 0))
    np.testing.assert_allclose(path.values[path.asked, 1, 0], exact, atol=1e-8)


LEFT_TO_COLLOCATION = ("soft_sign", "width")
TWO = "add subtract multiply divide power maximum minimum arctan2 mod largest smallest scaled"


@pytest.mark.parametrize("op", [op for op in OPERATIONS if op not in LEFT_TO_COLLOCATION])
def test_every_operation_is_numpys(op):
    t, shift = np.linspace(0, 1.9, 20), 2.1 if op == "arccosh" else -0.93
    count = 3 if op == "where" else 1 + (op in (*TWO.split(), *COMPARISONS))
    args = [TIME + shift, 0.3 * TIME + 0.7, TIME][:count]
    run = Run("", 0.0, t, np.zeros(20, int), t, np.ones(20))
    state, sensor = State("x", derivative(0, 1), (parameter(0),)), Sensor("y", apply(op, *args))
    with np.errstate(all="ignore"):
        expected = OPERATIONS[op](*[t + shift, 0.3 * t + 0.7, t][:count])
    run = Run("", 0.0, *(own[np.isfinite(expected)] for own in (t, run.sensors, t, run.levels)))
    problem = Problem("t", (state,), (Unknown("a"),), (), (sensor,), (run,))
    found = Integrator(problem, np.ones(1)).predict(np.ones(1))
    np.testing.assert_allclose(found.values, expected[np.isfinite(expected)], rtol=1e-13)


@pytest.mark.parametrize("seed", range(24))
def test_random_systems_in_random_units_whether_stiff_or_switched(seed):
    rng = np.random.default_rng(seed)
    second, size = 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-8, 8)
    p = dict(zip("abcKn", rng.uniform(0.5, 2, 5))) | {"when": rng.uniform(2, 8)}
    p["fast"], p["jump"] = (
        10 ** rng.uniform(3, 7) if seed % 2 else 2.0,
        rng.uniform(0.5, 1) * (seed % 3 > 0),
    )

    def rates(t, y, on):
        flow = p["fast"] * (y[0] - p["c"] * y[1])
        feed = p["a"] * (1.2 + np.sin(t)) + p["jump"] * on
        return [feed - flow - p["b"] * y[0] ** p["n"] / (p["K"] + y[0]), flow - 0.3 * y[1]]

    t, y, expected = np.sort(rng.uniform(0, 10, 12)), [1.5, 0.0], []
    for on, span in enumerate(pairwise([0, p["when"], 10])):
        part = solve_ivp(rates, span, y, "LSODA", dense_output=True, args=(on,), **TIGHT)
        y, expected = (
            part.y[:, -1],
            expected + [part.sol(own)[0] for own in t if span[0] <= own < span[1]],
        )
    text = (
        f"s = t/{second!r}; u = x/{size!r}; flow = fast*(u - c*y); feed = a*(1.2 + sin(s))"
        f"{' + jump*(s > when)' * bool(p['jump'])}; {second / size!r}*dx/dt = feed - flow - "
        f"b*u^n/(K + u); {second!r}*dy/dt = flow - 0.3*y; x(0) = x0; y(0) = 0"
    )
    assert_solves(text, second * t, p | {"x0": 1.5 * size}, size * np.array(expected))


def test_robertsons_reactions_over_nine_decades():
    def rates(t, y):
        back, made = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return [back, -back - made, made]

    t = np.geomspace(1e-4, 1e5, 19)
    expected = solve_ivp(rates, (0, t[-1]), [1, 0, 0], "LSODA", t, rtol=1e-11, atol=1e-18).y[1]
    text = "r = b*x*z - a*w; dw/dt = r; dx/dt = -r - c*x^2; dz/dt = c*x^2"
    text += "; w(0) = 1; x(0) = 0; z(0) = 0"
    assert_solves(text, t, {"a": 0.04, "b": 1e4, "c": 3e7}, expected)


def test_a_relaxation_oscillation_that_is_stiff_only_at_times():
    t = np.linspace(0, 700, 15)
    rates = lambda t, y: [y[1], 300 * (1 - y[0] ** 2) * y[1] - y[0]]
    expected = solve_ivp(rates, (0, 700), [2, 0], "LSODA", t, **TIGHT).y[0]
    assert_solves("x'' = mu*(1 - x^2)*x' - x; x(0) = 2; x'(0) = 0", t, {"mu": 300}, expected)


def test_a_contact_is_located():
    t, state, start, expected = np.linspace(0, 2.5, 26), [1, 0], 0.0, []
    for touching in [0, 1] * 9:

        def ground(t, y):
            return y[0]

        ground.terminal, ground.direction = True, 2 * touching - 1
        rates = lambda t, y, on=touching: [y[1], -9.81 - on * (5000 * y[0] + 10 * y[1])]
        part = solve_ivp(
            rates, (start, 3), state, "DOP853", dense_output=True, events=ground, **TIGHT
        )
        expected += [part.sol(own)[0] for own in t if start <= own < part.t[-1]]
        state, start = part.y[:, -1], part.t[-1]
        if start > 2.5:
            break
    text = "d2x/dt2 = -g - (x < 0)*(k*x + d*dx/dt); x(0) = h; dx/dt(0) = 0"
    assert_solves(text, t, {"g": 9.81, "k": 5000, "d": 10, "h": 1}, expected)


T = np.linspace(0.13, 10, 9)


@pytest.mark.parametrize(
    ("text", "values", "exact"),
    [
        ("dx/dt = a*(abs(t - m) < w); x(0) = 0", {"a": 2, "m": 4.5, "w": 0.001}, 0.004 * (T > 4.5)),
        ("dx/dt = a*exp(-((t - 4.5)/0.002)^2); x(0) = 0", {"a": 2}, 0.004 * np.pi**0.5 * (T > 4.5)),
        ("dx/dt = a*max(0, 1 - abs(t - 4.5)/0.01); x(0) = 0", {"a": 2}, 0.02 * (T > 4.5)),
        ("dx/dt = a*(t % P < 0.01); x(0) = 0", {"a": 2, "P": 0.77}, 0.02 * (T // 0.77 + 1)),
        (
            "dx/dt = a*(cos(w*t) < -0.999); x(0) = 0",
            {"a": 2, "w": 7},
            4 * np.arccos(0.999) / 7 * np.round(7 * T / 2 / np.pi),
        ),
        ("dx/dt = -k*sqrt(x); x(0) = 4", {"k": 0.7}, np.maximum(2 - 0.35 * T, 0) ** 2),
        ("dx/dt = r*x; x(0) = s", {"r": 3, "s": 1e-12}, 1e-12 * np.exp(3 * T)),
        ("m*x''' = 6*a*t; x(0) = 0; x'(0) = 0; x''(0) = 0", {"m": 2, "a": 3}, 3 / 8 * T**4),
        ("x' + y' = a; x' - y' = b; x(0) = 0; y(0) = 0", {"a": 3, "b": 1}, 2 * T),
        # A thermostat that holds its level, and a block that stops, sticks and is pushed off again.
        (
            "dx/dt = P*(x < L) - x; x(0) = 0",
            {"P": 2, "L": 1.9},
            np.minimum(2 - 2 * np.exp(-T), 1.9),
        ),
        (
            "x'' = a*max(t - 4, 0) - F*sign(x'); x(0) = 0; x'(0) = v",
            {"a": 0.5, "F": 1, "v": 3},
            4.5 - np.maximum(3 - T, 0) ** 2 / 2 + np.maximum(T - 6, 0) ** 3 / 12,
        ),
    ],
)
def test_exact_answers(text, values, exact):
    assert_solves(text, T, values, exact, error=3e-6)


def test_an_input_with_corners_and_a_jump_at_a_late_origin():
    t, u = 1e9 + np.array([0, 1, 2, 2, 3, 5.0]), [0, 2, 2, -1, -1, 3]
    assert_solves(
        "dx/dt = a*u", t, {"a": 2, "initial x": 1}, 1 + 2 * np.array([0, 1, 3, 3, 2, 4]), u=u
    )


def test_a_solution_that_blows_up_ends_where_it_does():
    integrator, values = solver("dx/dt = a*x^2; x(0) = 1", T, {"a": 0.25})
    path = integrator.path(integrator.problem.runs[0], values, np.array([5.0, 2.0]))
    assert integrator.predict(values) is None and path.failed == pytest.approx(4, rel=1e-5)
    np.testing.assert_allclose(path.values[path.asked, 1, 0], [np.nan, 2], rtol=1e-6)


def test_the_filter_and_the_smoother_give_those_of_a_gaussian_process():
    """A damped spring under a white force is one, whose covariance is known."""
    rng, a, force, level = np.random.default_rng(0), np.array([[0, 1], [-4, -0.5]]), 0.7, 0.1
    t, between = np.sort(rng.uniform(0, 8, 30)), np.array([3.3, 8.5, 0.4])
    every, steady = np.r_[t, between], linalg.solve_continuous_lyapunov(a, -np.diag([0, force**2]))
    flows = np.array([linalg.expm(a * own)[0] for own in every])
    lagged = [[(linalg.expm(a * abs(r - s)) @ steady)[0, 0] for r in every] for s in every]
    mean, covariance = flows[:, 0], np.array(lagged) - flows @ steady @ flows.T
    seen = covariance[:30, :30] + level**2 * np.eye(30)
    y = rng.multivariate_normal(mean[:30], seen)
    integrator, values = solver("x'' = -k*x - 0.5*x'; x(0) = 1; x'(0) = 0", t, {"k": 4}, y)
    forcing = Forcing(np.array([0, force]), np.full(30, level))
    found = integrator.predict(values, 1e-9, forcing)
    innovations = stats.norm.logpdf(y, found.values, np.sqrt(found.variances)).sum()
    assert innovations == pytest.approx(
        stats.multivariate_normal.logpdf(y, mean[:30], seen), abs=0.01
    )
    path = integrator.path(integrator.problem.runs[0], values, between, 1e-9, forcing=forcing)
    drawn = drawn_paths(path, np.zeros((20_000, 1)), np.ones(20_000), rng)[..., 0]
    gain = np.linalg.solve(seen, covariance[:30, 30:]).T
    spread = np.sqrt((covariance[30:, 30:] - gain @ covariance[:30, 30:]).diagonal())
    assert abs((drawn.mean(axis=0) - mean[30:] - gain @ (y - mean[:30])) / spread).max() < 0.03
    np.testing.assert_allclose(drawn.std(axis=0), spread, rtol=0.03)


def test_the_filter_holds_a_system_that_would_grow_by_fifty_decades():
    t, rates = np.linspace(0, 30, 300), np.array([[4.0, -3.0], [3.0, 4.0]])
    text = "dx/dt = a*x - 3*y; dy/dt = 3*x + a*y; x(0) = 1; y(0) = 0"
    integrator, values = solver(text, t, {"a": 4.0}, np.cos(t))
    found = integrator.predict(values, 1e-9, Forcing(np.ones(2), np.ones(len(t))))
    blocks = linalg.expm(np.block([[-rates, np.eye(2)], [0 * rates, rates.T]]) * t[1])
    step = blocks[2:, 2:].T
    steady = linalg.solve_discrete_are(step.T, np.eye(2, 1), step @ blocks[:2, 2:], 1)
    assert found.variances[-1] == pytest.approx(steady[0, 0] + 1, rel=0.01)
