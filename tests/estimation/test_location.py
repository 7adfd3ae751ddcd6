"""Terms that are linear in their weights: their place, their inputs and their shape."""

import deepxde as dde
import numpy as np
import pytest
import sympy
from problems import error, fnn, jacobian
from scipy.integrate import odeint

import deepxde_misspec as dm

pytestmark = pytest.mark.usefixtures("either_solver")

QUIET = {"progress": False}
T = np.linspace(0, 8, 40)


def chain(discrepancy, net=None):
    """a → b → c as written. In truth b also turns into c at the rate 0.6 b²."""

    def rates(y, _):
        return [-y[0], y[0] - 0.2 * y[1] - 0.6 * y[1] ** 2, 0.2 * y[1] + 0.6 * y[1] ** 2]

    def equations(t, y):
        a, b = y[:, :1], y[:, 1:2]
        return [jacobian(y, t, 0) + a, jacobian(y, t, 1) - a + 0.2 * b, jacobian(y, t, 2) - 0.2 * b]

    measured = np.random.default_rng(0).normal(odeint(rates, [2.0, 0, 0], T), 0.005)
    seen = [dm.Observations(T, measured[:, i], i, 0.005) for i in range(3)]
    span = dde.geometry.TimeDomain(0, 8)
    data = dm.CorrectedPDE(span, equations, seen, 40, discrepancy=discrepancy, outputs=[*"abc"])
    return dm.CorrectedModel(data, net or dm.Spline(3))


def test_check_finds_a_reaction_between_two_equations():
    verdict = dm.check(chain(None), **QUIET)
    assert verdict.misspecified and verdict.equations == (1, 2) and not verdict.rivals


@pytest.mark.parametrize("net", [lambda: None, lambda: fnn(1, 16, 16, 3)])
def test_auto_finds_the_equations_and_the_input_and_is_stored(net, tmp_path):
    model = chain(dm.Discrepancy("auto"), net())
    report = model.fit(**QUIET)
    assert report.equations[1, 2] > 0.9 and max(report.inputs, key=report.inputs.get) == "b"
    restored = chain(dm.Discrepancy("auto"), net())
    restored.restore(model.save(tmp_path / "model"))
    np.testing.assert_array_equal(restored.predict_discrepancy(T), model.predict_discrepancy(T))


def test_a_shared_term_keeps_the_balance_and_becomes_one_law():
    model = chain(dm.Discrepancy(lambda t, y: {"b": y[:, 1:2]}, {1: 1, 2: -1}))
    model.fit(**QUIET)
    assert np.ptp(model.predict(T).sum(axis=1)) < 1e-6
    b = np.array([0.3, 0.7])
    law = dm.discover(model, engine="sums", **QUIET)[0]
    assert law(b=b) == pytest.approx(0.6 * b**2, rel=0.03)


def test_a_term_follows_a_kink():
    def loss(u):
        return 2 * np.maximum(u - 1, 0)

    t = np.linspace(0, 3, 120)
    u = odeint(lambda u, _: -0.5 * u - loss(u), 3.0, t, rtol=1e-10)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 3),
        lambda t, u: jacobian(u, t) + 0.5 * u,
        dm.Observations(t, np.random.default_rng(0).normal(u, 1e-3), noise=1e-3),
        discrepancy=dm.Discrepancy(lambda t, u: {"u": u}),
    )
    model = dm.CorrectedModel(data, dm.Spline())
    model.fit(**QUIET)
    assert error(model.predict_discrepancy(t), loss(u)) < 0.02


def test_a_band_does_not_close_on_a_line_where_the_data_show_little():
    t, covered = np.linspace(0, 1, 20), []
    for seed in range(8):  # u' = -1 + 0.25 sin 6t, whose wave is about as large as the noise
        u = np.random.default_rng(seed).normal(-t - 0.25 / 6 * np.cos(6 * t), 0.05)
        data = dm.CorrectedPDE(
            dde.geometry.TimeDomain(0, 1),
            lambda t, u: dde.grad.jacobian(u, t),
            [dm.Observations(t, u, noise=0.05)],
        )
        lower, upper = (
            dm.laplace(dm.CorrectedModel(data, dm.Spline())).predict_discrepancy(t)[:, 0].interval()
        )
        covered.append((lower < (s := 1 - 0.25 * np.sin(6 * t))) & (s < upper))
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize(
    ("signal", "outputs", "inputs"),
    [("u", None, {"state", "u"}), (None, ["w"], {"w", "input"}), ("f", ["x"], {"x", "f"})],
)
def test_default_names_give_way_to_the_users(signal, outputs, inputs):
    dde.config.set_default_float("float64")
    drive = dm.Signal(T, np.sin(T), names=signal)
    y = odeint(lambda y, t: np.interp(t, T, np.sin(T)) - y - y**3, 1.0, T)
    data = dm.CorrectedPDE(
        dde.geometry.Interval(0, 8),
        lambda t, y, drive: jacobian(y, t) + y - drive,
        [dm.Observations(T, np.random.default_rng(0).normal(y, 0.005), noise=0.005)],
        auxiliary_var_function=drive,
        discrepancy=dm.Discrepancy("auto"),
        outputs=outputs,
    )
    model = dm.CorrectedModel(data, dm.Spline())
    chances = model.fit(**QUIET).inputs
    assert set(chances) == inputs and chances[(outputs or ["state"])[0]] > 0.9
    assert len(model.equations[0].atoms(sympy.Derivative)) == 1


@pytest.mark.parametrize("written", [0.0, 0.3])
def test_a_term_may_be_all_that_moves_a_hidden_state(written):
    """A body that coasts, v' = -0.5 v, of which only the position is measured."""
    dde.config.set_default_float("float64")
    position = np.random.default_rng(0).normal(4 - 4 * np.exp(-T / 2), 0.005)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 8),
        lambda t, y: [jacobian(y, t, 0) - y[:, 1:], jacobian(y, t, 1) + written * y[:, 1:]],
        [dm.Observations(T, position, 0, 0.005), dm.Observations([0], [2], 1)],
        discrepancy=dm.Discrepancy(lambda t, y: {"v": y[:, 1:]}, 1),
    )
    model = dm.CorrectedModel(data, dm.Spline(2))
    assert not model.fit(**QUIET).warnings
    truth = (0.5 - written) * 2 * np.exp(-T[:, None] / 2)
    assert error(model.predict_discrepancy(T[:, None]), truth) < 0.05
