"""Logged inputs and measured operators, against exact solutions."""

import deepxde as dde
import numpy as np
import pytest
from scipy.optimize import least_squares

import deepxde_misspec as dm

pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")
J, H = dde.grad.jacobian, dde.grad.hessian
DOMAIN = dde.geometry.TimeDomain(0, 6)
START = dde.icbc.IC(DOMAIN, lambda t: 0, lambda t, on: on)


def response(t, log, gain):
    """The solution of u' + 2 u = gain(held input), from zero."""
    steps = np.diff(gain(log.values[:, 0]), prepend=0)
    return (1 - np.exp(-2 * np.maximum(t[:, None] - log.times, 0))) @ steps / 2


def steps(seed):
    rng = np.random.default_rng(seed)
    return dm.Signal(np.r_[0, np.sort(rng.uniform(0, 6, 14)), 6], rng.uniform(0, 2, 16), "hold")


def test_a_log_is_read_in_the_obvious_way():
    at = [0.0, 0.5, 1.0, 1.5, 2.0]
    assert dm.Signal([2, 0, 1, 1], [4, 0, 1, 1])(at)[:, 0].tolist() == [0, 0.5, 1, 2.5, 4]
    assert dm.Signal([0, 1, 1, 2], [0, 1, 3, 3])(at)[:, 0].tolist() == [0, 0.5, 3, 3, 3]
    assert dm.Signal([0, 1], [5, 7], "hold")(at)[:, 0].tolist() == [5, 5, 7, 7, 7]
    assert dm.Signal([0, 1, 2], [[0, 1], [None, 3], [4, 1]])([1.0]).tolist() == [[2, 3]]
    t = np.linspace(0, 2, 5)
    assert dm.Signal(t, t**3, "cubic")([0.7]).item() == pytest.approx(0.7**3)
    assert dm.Signal([0, 0.7, 1], [0, 1, 1], "hold")(np.float32([0.7])).item() == 1
    assert dm.Signal([0, 1, 2, 3], [0, 1, 2, 0]).corners()[0].tolist() == [2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dm.Signal([0, 1], [1, 2, 3]), "one row for each sample"),
        (lambda: dm.Signal([1, 0, 1], [1, 2, 3]), "repeats 1 with different values"),
        (lambda: dm.Signal([0, 1], [1, np.nan]), "two `times` or more"),
        (lambda: dm.Signal([0, 1], [1, 2], "step"), "`kind` must be one of"),
        (
            lambda: dm.CorrectedPDE(
                DOMAIN, lambda t, u, f: u, [], auxiliary_var_function=dm.Signal([0, 5], [1, 2])
            ),
            "cover 0 to 5",
        ),
    ],
)
def test_a_bad_log_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_term_in_the_input_is_found_and_forecast_under_another_log():
    def equation(t, u, f):
        return J(u, t) + 2 * u - f

    def gain(f):
        return f - 0.3 * f**2

    log, t = steps(0), np.linspace(0, 6, 100)
    y = np.random.default_rng(0).normal(response(t, log, gain), 0.002)
    data = dm.CorrectedPDE(
        DOMAIN,
        equation,
        [START, dm.Observations(t, y, noise=0.002)],
        auxiliary_var_function=log,
        discrepancy=dm.Discrepancy(lambda t, u, f: {"f": f}),
    )
    model = dm.CorrectedModel(data, dm.Spline())
    options = {"engine": "sums", "candidates": 3, "progress": False}
    law = dm.discover(model, replace=lambda t, u, f: -f, **options)[0]
    assert law(f=[0.5, 1.5]) == pytest.approx(-gain(np.array([0.5, 1.5])), abs=0.005)
    other = dm.Signal([0, 1.1, 4, 6], [1.5, 0.4, 1.0, 1.0], "hold")
    new = dde.data.PDE(DOMAIN, equation, START, 4, 2, auxiliary_var_function=other)
    forecast = dm.simulate(law, new, draws=5, progress=False)
    assert forecast.predict(t).mean[:, 0] == pytest.approx(response(t, other, gain), abs=0.003)
    assert forecast.predict(t, noise=True).std.mean() == pytest.approx(0.002, rel=0.3)


def test_plain_deepxde_trains_with_a_signal():
    log = dm.Signal([0, 6], [0, 0.6])
    data = dde.data.PDE(
        DOMAIN, lambda t, u, f: J(u, t) - f, START, 30, 2, auxiliary_var_function=log
    )
    model = dde.Model(data, dde.nn.FNN([1, 12, 1], "tanh", "Glorot normal"))
    model.compile("adam", lr=0.02, verbose=0)
    model.train(iterations=1000, verbose=0)
    assert model.predict(np.array([[4.0]])).item() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("converted", [False, True])
def test_an_accelerometer_gives_the_constants_of_a_spring(converted):
    t, domain = np.linspace(0, 5, 80)[:, None], dde.geometry.TimeDomain(0, 5)

    def acceleration(c, k):
        s = -c / 2 + 1j * np.sqrt(k - c**2 / 4)
        return ((1 + 1j * s.real / s.imag) * s**2 * np.exp(s * t)).real

    y = np.random.default_rng(0).normal(acceleration(0.6, 9), 0.2)
    c, k = dm.Parameter("c", 1.0), dm.Parameter("k", 1.0)

    def sensor(t, u, _=None):
        return H(u, t)

    conditions = [
        dde.icbc.IC(domain, lambda t: 1, lambda t, on: on),
        dde.icbc.PointSetOperatorBC(np.zeros((1, 1)), 0.0, lambda t, u, _: J(u, t)),
        dde.icbc.PointSetOperatorBC(t, y, sensor)
        if converted
        else dm.Observations(t, y, noise=0.2, operator=sensor),
    ]
    data = dde.data.PDE(domain, lambda t, u: H(u, t) + c * J(u, t) + k * u, conditions, 150, 2)
    net = dde.nn.FNN([1, 24, 24, 1], "tanh", "Glorot normal") if converted else dm.Spline()
    model = dm.correct(dde.Model(data, net), None, noise=0.2 if converted else None)
    posterior = dm.laplace(model, progress=False)
    best = least_squares(lambda p: (acceleration(*p) - y)[:, 0] / 0.2, [0.6, 9])
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    assert np.all(abs(list(model.parameters.values()) - best.x) < 0.15 * errors)
    assert [s.std for s in posterior.parameters.values()] == pytest.approx(errors, rel=0.12)
    if not converted:
        assert posterior.predict([4.0], sensor, noise=True).std == pytest.approx(0.2, rel=0.12)


def test_a_cubic_signal_is_integrated_as_scipy_does():
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicSpline

    knots, t = np.linspace(0, 6, 9), np.linspace(0, 6, 40)
    drive, k = CubicSpline(knots, np.sin(2 * knots)), dm.Parameter("k", 2.0)
    exact = solve_ivp(lambda t, u: drive(t) - 0.7 * u, (0, 6), [1.0], t_eval=t, rtol=1e-10).y[0]
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 6),
        lambda t, u, w: dde.grad.jacobian(u, t) + k * u - w,
        [dm.Observations(t, exact, noise=1e-3)],
        discrepancy=None,
        auxiliary_var_function=dm.Signal(knots, np.sin(2 * knots), "cubic"),
    )
    report = dm.CorrectedModel(data, dm.Spline()).fit(progress=False)
    assert report.representation == "that of an integrator"
    assert report.parameters["k"] == pytest.approx(0.7, rel=1e-4)
