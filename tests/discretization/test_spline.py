"""`Spline` under unchanged DeepXDE problems, against exact solutions."""

from dataclasses import replace

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, error, growth, hessian, jacobian, logistic, of_state
from scipy.integrate import solve_ivp
from scripts import UNIT, at, built, on_edge

import deepxde_misspec as dm
from deepxde_misspec.estimation.continuation import meeting

QUIET = {"progress": False}
TIME, SQUARE = dde.geometry.TimeDomain(0, 1), dde.geometry.Rectangle([0, 0], [1, 1])
SLAB = dde.geometry.GeometryXTime(UNIT, TIME)
PI, icbc = np.pi, dde.icbc
pytestmark = [
    pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning"),
    pytest.mark.usefixtures("by_collocation"),
]


def model_of(geometry, equation, conditions, outputs=1, **options):
    kind = dm.CorrectedTimePDE if hasattr(geometry, "timedomain") else dm.CorrectedPDE
    data = kind(geometry, equation, conditions, **{"discrepancy": None} | options)
    return dm.CorrectedModel(data, dm.Spline(outputs))


def start(value, component=0, geometry=TIME):
    return icbc.IC(geometry, lambda _: value, on_edge, component)


def beam():
    conditions = [
        icbc.DirichletBC(UNIT, lambda x: 0, at(0)),
        icbc.NeumannBC(UNIT, lambda x: 0, at(0)),
        icbc.OperatorBC(UNIT, lambda x, u, _: hessian(u, x), at(1)),
        icbc.OperatorBC(UNIT, lambda x, u, _: jacobian(hessian(u, x), x), at(1)),
    ]
    model = model_of(UNIT, lambda x, u: hessian(hessian(u, x), x) + 1, conditions)
    return model, lambda x: -(x**4) / 24 + x**3 / 6 - x**2 / 4


def boundary_layer():
    """With a Robin condition at the far end."""
    conditions = [
        icbc.DirichletBC(UNIT, lambda x: 1, at(0)),
        icbc.RobinBC(UNIT, lambda x, u: -300 * u, at(1)),
    ]
    model = model_of(UNIT, lambda x, u: hessian(u, x) - 300**2 * u, conditions)
    return model, lambda x: np.exp(-300 * x)


def stiff_system():
    """Its third output has no derivative."""

    def equations(t, y):
        a, b, total = y[:, :1], y[:, 1:2], y[:, 2:]
        return [total - a - b, jacobian(y, t, 0) + 1e4 * a, jacobian(y, t, 1) - 1e4 * a + b]

    def exact(t):
        a, b = np.exp(-1e4 * t), 1e4 / 9999 * (np.exp(-t) - np.exp(-1e4 * t))
        return np.hstack([a, b, a + b])

    return model_of(TIME, equations, [start(1), start(0, 1)], 3), exact


def many_cycles():
    """Nonlinear, with nothing known but its start."""

    def rates(_, y):
        return [40 * y[0] * (1 - y[1]), -30 * y[1] * (1 - y[0])]

    def equations(t, y):
        return [jacobian(y, t, i) - r for i, r in enumerate(rates(t, [y[:, :1], y[:, 1:]]))]

    exact = solve_ivp(rates, (0, 1), [2, 1], "DOP853", dense_output=True, rtol=1e-11, atol=1e-12)
    return model_of(TIME, equations, [start(2), start(1, 1)], 2), lambda t: exact.sol(t[:, 0]).T


def hard_constraints():
    model = model_of(UNIT, lambda x, u: hessian(u, x) + PI**2 * tf.sin(PI * x), [])
    model.net.apply_output_transform(lambda x, y: 1 + x * (1 - x) * y)
    return model, lambda x: 1 + np.sin(PI * x)


def poisson():
    def exact(x):
        return np.exp(x[:, :1]) * np.cos(PI * x[:, 1:])

    def equation(x, u):
        return hessian(u, x) + hessian(u, x, i=1, j=1) - (1 - PI**2) * u

    def upright(x, on):
        return on and (np.isclose(x[0], 0) or np.isclose(x[0], 1))

    conditions = [
        icbc.DirichletBC(SQUARE, exact, upright),
        icbc.NeumannBC(SQUARE, lambda x: 0, lambda x, on: on and not upright(x, on)),
    ]
    return model_of(SQUARE, equation, conditions), exact


def periodic_transport():
    def exact(x):
        return np.sin(2 * PI * (x[:, :1] - 0.5 * x[:, 1:])) * np.exp(-0.08 * PI**2 * x[:, 1:])

    def equation(x, u):
        return jacobian(u, x, j=1) + 0.5 * jacobian(u, x, j=0) - 0.02 * hessian(u, x)

    conditions = [icbc.PeriodicBC(SLAB, 0, on_edge, order) for order in (0, 1)]
    return model_of(SLAB, equation, [*conditions, icbc.IC(SLAB, exact, on_edge)]), exact


def wave():
    def exact(x):
        return np.sin(PI * x[:, :1]) * np.cos(PI * x[:, 1:])

    conditions = [
        icbc.DirichletBC(SLAB, lambda x: 0, on_edge),
        icbc.IC(SLAB, exact, on_edge),
        icbc.OperatorBC(SLAB, lambda x, u, _: jacobian(u, x, j=1), lambda x, _: x[1] == 0),
    ]
    return model_of(SLAB, lambda x, u: hessian(u, x, i=1, j=1) - hessian(u, x), conditions), exact


def cooling_plate():
    box = dde.geometry.GeometryXTime(SQUARE, TIME)

    def exact(x):
        return np.sin(x[:, :1]) * np.cos(x[:, 1:2]) * np.exp(-x[:, 2:])

    def equation(x, u):
        return jacobian(u, x, j=2) - (hessian(u, x) + hessian(u, x, i=1, j=1)) / 2

    conditions = [icbc.DirichletBC(box, exact, on_edge), icbc.IC(box, exact, on_edge)]
    return model_of(box, equation, conditions), exact


@pytest.mark.parametrize(
    "problem",
    [beam, boundary_layer, stiff_system, many_cycles, hard_constraints, poisson]
    + [periodic_transport, wave, pytest.param(cooling_plate, marks=pytest.mark.slow)],
)
def test_a_forward_problem_is_solved_to_the_tolerance(problem):
    model, exact = problem()
    dimension = model.data.geom.dim
    tolerance = 1e-6 if dimension == 1 else 1e-4
    assert model.fit(tolerance=tolerance, **QUIET).converged
    x = np.random.default_rng(0).random((400, dimension)) ** 3
    assert abs(model.predict(x) - exact(x)).max() < 10 * tolerance * abs(exact(x)).max()


def test_a_condition_on_a_sliver_of_a_face_is_met():
    """Heat enters for a moment, and stays."""

    def pulse(x, on):
        return on and x[0] == 0 and 0.1 < x[1] < 0.13

    conditions = [
        icbc.NeumannBC(SLAB, lambda _: 1, pulse),
        icbc.NeumannBC(SLAB, lambda _: 0, lambda x, on: on and not pulse(x, on)),
        icbc.IC(SLAB, lambda _: 0, on_edge),
    ]
    model = model_of(SLAB, lambda x, u: jacobian(u, x, j=1) - hessian(u, x), conditions)
    model.fit(tolerance=1e-2, **QUIET)
    assert model.predict([0.5, 1.0])[0, 0] == pytest.approx(0.03, rel=0.01)


def test_the_mesh_is_refined_where_it_pays():
    model = boundary_layer()[0]
    assert "a spline on" in str(model.fit(**QUIET)) and not model.report.refined
    widths = np.diff(model._fitter.latest.space.mesh.breaks[0])
    assert len(widths) < 60 and widths[0] < widths[-1] / 10


@pytest.mark.parametrize("name", ["operators", "auxiliary", "forward_mode", "periodic"])
def test_a_missing_term_is_recovered(name):
    with built(name) as case:
        data = dm.correct(case.model, dm.Discrepancy(hidden=[12, 12])).data
        model, x = dm.CorrectedModel(data, dm.Spline()), GRID[4:-4]
        assert model.fit(**QUIET).converged
        assert error(model.predict(x), case.u(x)) < 1e-3
        assert error(model.predict_discrepancy(x), case.s(x)) < 0.03


def test_measured_sources_and_an_unknown_initial_value(either_float):
    rate, first, rng = dm.Parameter("rate", 1.0), dm.Parameter("u0", 0.5), np.random.default_rng(0)
    u = 1 + np.sin(3 * GRID)
    conditions = [
        dm.Observations(GRID, rng.normal(u, 0.002), noise=0.002),
        dm.SourceObservations(
            GRID, rng.normal(3 * np.cos(3 * GRID) + 2 * u, 0.02), noise="unknown"
        ),
        icbc.IC(TIME, lambda _: first, on_edge),
    ]
    found = dm.laplace(model_of(TIME, lambda t, u: jacobian(u, t) + rate * u, conditions), **QUIET)
    for name, truth in {"rate": 2, "u0": 1}.items():
        assert abs(found.parameters[name].mean - truth) < 3 * found.parameters[name].std < 0.015


def test_dry_friction_that_ends_in_sticking():
    """x'' + 9 x + f sign x' = 0 loses 2 f / 9 in each swing, and stops inside ±f / 9."""
    t = np.linspace(0, 5, 120)
    swing = np.minimum(t // (PI / 3), 3)
    moving = (-1) ** swing * 0.15 + (0.85 - 0.3 * swing) * np.cos(3 * t)
    x = np.random.default_rng(0).normal(np.where(t < PI, moving, -0.1), 0.01)
    friction, span = dm.Parameter("f", 0.5), dde.geometry.TimeDomain(0, 5)

    def equation(t, x):
        return hessian(x, t) + 9 * x + friction * tf.sign(jacobian(x, t))

    found = dm.laplace(model_of(span, equation, [dm.Observations(t, x, noise=0.01)]), **QUIET)
    assert abs(found.parameters["f"].mean - 1.35) < 3 * found.parameters["f"].std < 0.03


def test_a_long_record_with_many_samples_in_a_cell():
    t, rate = np.linspace(0, 1, 20_000), dm.Parameter("rate", 1.0)
    u = np.random.default_rng(0).normal(np.exp(-3 * t), 0.01)
    measured = [dm.Observations(t, u, noise="unknown"), start(1)]
    found = dm.laplace(model_of(TIME, lambda t, u: jacobian(u, t) + rate * u, measured), **QUIET)
    exact_error = 0.01 / np.linalg.norm(t * np.exp(-3 * t))
    assert abs(found.parameters["rate"].mean - 3) < 3 * exact_error
    assert found.parameters["rate"].std == pytest.approx(exact_error, rel=0.1)


def test_from_the_check_to_a_forecast(tmp_path):
    def build():
        values = np.random.default_rng(0).normal(logistic(GRID), 0.003)
        measured, s = dm.Observations(GRID, values, noise=0.003), dm.Discrepancy(of_state)
        return model_of(TIME, growth, [measured], discrepancy=s)

    model = build()
    assert dm.check(model, **QUIET).misspecified
    posterior, members = dm.laplace(model, 200, **QUIET), dm.ensemble(model, 12, **QUIET)
    s = posterior.predict_discrepancy(GRID)
    assert np.mean(abs(s.mean - 4 * logistic(GRID) ** 2) < 3 * s.std) > 0.9
    assert members.predict_discrepancy(GRID).std.mean() == pytest.approx(s.std.mean(), rel=0.4)
    assert dm.plot.discrepancy(posterior).get_xlabel() == "u"
    posterior.save(tmp_path / "posterior")
    loaded = dm.load(tmp_path / "posterior", build())
    np.testing.assert_array_equal(loaded.predict_discrepancy(GRID).draws, s.draws)
    law = dm.discover(loaded, engine="sums", candidates=2, **QUIET)[0]
    assert error(law(GRID), 4 * GRID**2) < 0.01
    span = dde.geometry.TimeDomain(0, 0.5)
    forecast = dm.simulate(
        law, dde.data.PDE(span, growth, start(0.3, 0, span), 0, 2), draws=5, **QUIET
    )
    assert error(forecast.predict(GRID / 2).mean, logistic(GRID / 2, 0.3)) < 0.003


def test_operators_are_predicted_as_in_deepxde_and_extrapolation_warns():
    model = model_of(TIME, lambda t, u: jacobian(u, t) + u, [start(1)])
    with pytest.raises(RuntimeError, match="Call `fit` first"):
        model.predict(GRID)
    model.fit(**QUIET)
    slope, both = model.predict(GRID, lambda t, u: [jacobian(u, t), tf.concat([t, u], 1)])
    assert error(slope, -np.exp(-GRID)) < 1e-5 and both.shape == (41, 2)
    with pytest.warns(dm.MisspecWarning, match="outside the geometry.*`simulate`"):
        model.predict([2.0])


def flow(x, y):
    momentum = [jacobian(y, x, 2, i) - hessian(y, x, i) - hessian(y, x, i, 1, 1) for i in (0, 1)]
    return [*momentum, jacobian(y, x, 0, 0) + jacobian(y, x, 1, 1)]


@pytest.mark.parametrize(
    "geometry, equation, outputs, message",
    [
        (dde.geometry.Disk([0, 0], 1), lambda x, u: hessian(u, x), 1, "geometry is a Disk"),
        (SQUARE, flow, 3, "no square form"),
        (UNIT, lambda x, y: jacobian(y, x, 0) - y[:, 1:], 2, "1 equation.* for 2 output"),
        (UNIT, lambda x, u: jacobian(u, x) - tf.reduce_mean(u), 1, "depends on other points"),
        (UNIT, lambda x, u: jacobian(hessian(hessian(u, x), x), x), 1, "beyond order 4"),
    ],
)
def test_what_a_spline_cannot_do_is_named_with_the_remedy(geometry, equation, outputs, message):
    with pytest.raises(NotImplementedError, match=f"{message}.*Use a network"):
        model_of(geometry, equation, [], outputs).fit(**QUIET)


def test_what_needs_weights_is_refused():
    model = model_of(TIME, growth, [start(1)])
    for call in (
        lambda: model.compile("adam", lr=1e-3),
        lambda: model.train(iterations=1),
        lambda: dm.ensemble(model, optimizer="adam"),
        lambda: dm.hmc(model, prior="standard"),
    ):
        with pytest.raises(NotImplementedError, match="Spline has no.*use a network"):
            call()
    with pytest.raises(ValueError, match="`outputs` must be at least 1"):
        dm.Spline(0)


def test_equations_count_as_met_only_if_they_are():
    """The data fix a / b. A correction that moves both far can leave the solution as it is."""
    a, b = dm.Parameter("a", 2.0, prior=(0, 50)), dm.Parameter("b", 1.0, prior=(0, 50))
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 1),
        lambda t, u: jacobian(u, t) - a / b,
        dm.Observations(GRID, 2 * GRID, noise=1e-3),
        discrepancy=None,
    )
    model = dm.CorrectedModel(data, dm.Spline())
    with pytest.warns(dm.warnings.IdentifiabilityWarning, match="do not determine"):
        model.fit(progress=False)
    fit = model._fitter.latest
    near, far, ratios = [(2.5, 1.0), (20.0, 11.0)], (1.0, 2.0), {}
    for start in (*near, far):
        z = fit.state.z.copy()
        z[-2:] = fit.state.prior.locate(np.r_[fit.state.values[:-2], start])[-2:]
        if met := meeting(fit.space, replace(fit.state, z=z)):
            ratios[start] = met.values[-2] / met.values[-1]
    # Newton's method must arrive from nearby. From afar it may give up, but not claim to be there.
    assert ratios.keys() >= set(near)
    assert ratios == pytest.approx(dict.fromkeys(ratios, 2), rel=1e-3)
