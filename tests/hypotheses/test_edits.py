"""Each kind of fault is found and measured, in records that SciPy makes."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import deepxde_misspec as dm
from deepxde_misspec.estimation.shooting.fit import fit
from deepxde_misspec.estimation.shooting.objective import Errors, Objective
from deepxde_misspec.estimation.shooting.terms import Trial
from deepxde_misspec.hypotheses.edits import MECHANISMS
from deepxde_misspec.hypotheses.fluxes import fluxes_of, rates_of
from deepxde_misspec.hypotheses.refits import Refit
from deepxde_misspec.hypotheses.scene import IntegratedScene
from deepxde_misspec.hypotheses.screening import proposals
from deepxde_misspec.hypotheses.sources import _standing_alone
from deepxde_misspec.readers.text import read
from deepxde_misspec.readers.writing import lines_of

T = np.linspace(0, 8, 50)
DECAY, DRIVEN = "dx/dt = -k*x", "dx/dt = g*(1 + sin(2*t)) - k*x"
pytestmark = pytest.mark.filterwarnings("ignore:In the backtest")


def record(rates, start, level=0.004, t=T, offset=0.0):
    exact = solve_ivp(rates, (0, t[-1]), start, t_eval=t, rtol=1e-9, atol=1e-12, max_step=0.05).y[0]
    return {"t": t, "x": np.random.default_rng(0).normal(exact + offset, level)}


def drive(t):
    return 1 + np.sin(2 * t)


FAULTS = {
    "term": (DRIVEN, lambda t, y: drive(t) - 2 * y / (1 + y / 1.5), [0], {"k": 2, "half": 1.5}),
    "state": (
        DRIVEN,
        lambda t, y: [drive(t) - 2 * y[0] + 0.5 * y[1], y[0] - 0.5 * y[1]],
        [2, 0],
        {"k": 1, "to_pool": 1, "from_pool": 0.5},
    ),
    "delay": (DRIVEN, lambda t, y: (t > 1.3) * (drive(t) - y), [0.2], {"k": 1, "wait": 1.3}),
    "time": (DRIVEN, lambda t, y: drive(t) - np.exp(-0.1 * t) * y, [0], {"k": 1, "drift": -0.1}),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_is_named_and_its_constants_are_found(kind):
    text, rates, start, truth = FAULTS[kind]
    diagnosis = dm.diagnose(dm.ode(text, record(rates, start)), progress=False)
    first, noise = diagnosis.hypotheses[0], np.random.default_rng(0).normal(0, 0.004, len(T)).std()
    assert diagnosis.misspecified and first.kinds == (kind,)
    assert (
        diagnosis.hypotheses.probability(kind) > 0.9 and 0.75 * noise < first.rms < noise
    )  # a fit takes up some of it
    assert ("(t > wait)" in str(diagnosis)) == (kind == "delay")
    for name, value in truth.items():
        assert (
            abs(first.parameters[name].mean - value)
            < 4 * first.parameters[name].std
            < 0.15 * abs(value)
        )


@pytest.mark.parametrize(
    ("rate", "kind", "k"),
    [
        (lambda t, y: np.exp(0.35 * t) - 0.8 * y, "time", 0.8),
        (lambda t, y: (t > 4) * (3 - 0.4 * y), "delay", 0.4),
    ],
)
def test_an_edit_needs_a_parameter_that_the_equation_drove_to_its_bound(rate, kind, k):
    positive = {name: dm.Parameter(name, 1.0, lower=0) for name in "ak"}
    model = dm.ode("dx/dt = a - k*x", record(rate, [0], 0.02), parameters=positive)
    diagnosis = dm.diagnose(model, progress=False)
    assert diagnosis.check.parameters["k"] < 0.01
    assert diagnosis.hypotheses[0].kinds == (kind,)
    assert diagnosis.hypotheses[0].parameters["k"].mean == pytest.approx(k, rel=0.1)


def test_a_spring_that_stiffens_gets_a_cube():
    table = record(lambda t, y: [y[1], drive(t) - 1 - 0.3 * y[1] - y[0] - 0.5 * y[0] ** 3], [2, 0])
    first = dm.diagnose(dm.ode("x'' = sin(2*t) - c*x' - k*x", table), progress=False).hypotheses[0]
    assert first.parameters["cube"].mean == pytest.approx(0.5, abs=0.01)


def test_a_formula_that_leaves_only_a_trifle_comes_before_a_term_of_no_form():
    trifle = CubicSpline(np.linspace(0, 1.2, 9), np.random.default_rng(0).normal(0, 0.002, 9))
    t = np.linspace(0, 8, 150)
    table = record(lambda t, y: drive(t) - 0.5 * y - y**2 + trifle(y), [0], 1e-5, t)
    first = dm.diagnose(dm.ode(DRIVEN, table), progress=False).hypotheses[0]
    assert first.kinds == ("term", "unknown") and "no simple form" not in first.description
    assert first.rms < 1e-3


def test_a_formula_that_is_an_edit_in_other_words_counts_once():
    t = np.repeat([0.45, 1.3, 2.4, 4, 6.1, 8.05, 11.15, 13.15, 15], 3)
    table = {"t": t, "x": np.random.default_rng(1).normal(4.3 * -np.expm1(-0.21 * t), 0.55)}
    hypotheses = dm.diagnose(dm.ode(["dx/dt = a", "x(0) = 0"], table), progress=False).hypotheses
    words = [own.description for own in hypotheses if own.kinds == ("term",)]
    assert sum(own.endswith(("in proportion to x", "term -c0·x")) for own in words) == 1


def test_an_offset_and_a_source_cannot_be_told_apart_in_a_decay():
    table = record(lambda t, y: -0.7 * y, [2], offset=0.3)
    rivals = dm.diagnose(dm.ode(DECAY, table), progress=False).hypotheses.rivals
    (sensor,) = (own for own in rivals if "offset" in own.parameters)
    (term,) = (own for own in rivals if own.kinds == ("term",) and "source" in own.parameters)
    assert sensor.parameters["offset"].mean == pytest.approx(0.3, abs=0.005)
    assert term.parameters["source"].mean == pytest.approx(0.21, abs=0.005)
    ahead = [dm.simulate(own, until=30).predict([30.0]).mean[0, 0] for own in (sensor, term)]
    assert ahead == pytest.approx([0.3, 0.3], abs=0.005)  # as the sensor would read


def test_the_probabilities_do_not_depend_on_units_origin_guesses_or_the_side_of_a_term():
    table = record(
        lambda t, y: [-1.5 * y[0] + 0.3 * y[1], 0.5 * y[0] - 0.3 * y[1]], [2, 0], 0.02, T[:30:2]
    )
    other = {"t": 3600 * table["t"] + 1e5, "x": 1e-6 * table["x"]}
    models = (
        dm.ode(DECAY, table),
        dm.ode("-5*dx/dt - 5*k*x = 0", other, parameters={"k": dm.Parameter("k", 0.01)}),
    )
    one, two = (dm.diagnose(own, progress=False).hypotheses for own in models)
    assert 0.02 < one.probability("state") < 0.98
    for kind in ("term", "state", "time", "sensor"):
        assert one.probability(kind) == pytest.approx(two.probability(kind), abs=0.05)


def test_terms_of_several_equations_are_one_flux_and_a_mass_is_multiplied_out():
    text = ["dA/dt = -ka*A", "dx/dt = ka*A/V - ke*(x - 1)", "m*z'' + c*z' + s*z = 0"]
    problem = read(text, {"t": T, "x": T}, "t", None, None, "auto")[0]
    assert [list(own.shares) for own in fluxes_of(rates_of(problem))] == [[0, 1], [1], [2], [2]]


def test_every_edit_can_be_solved_and_its_text_gives_the_same_solution():
    text = [
        "dA/dt = -a*A",
        "dx/dt = a*A + r*x + 0.001*tanh(A)",
        "A(0) = 2",
        "x(0) = x0",
        "z'' = -z",
        "z(0) = 1",
        "z'(0) = 0",
    ]
    table = {
        "t": T,
        "x": np.random.default_rng(0).normal(3 * np.exp(0.1 * T) - 2 * np.exp(-T), 0.001),
    }
    written = fit(read(text, table, "t", None, {"a": 1.0}, "unknown")[0])
    proposed = proposals(
        IntegratedScene(written.problem, Trial(written.objective, written.minimum))
    )
    assert {own.mechanism for own in proposed} == set(MECHANISMS)
    for own in {own.mechanism: own for own in proposed}.values():
        problem, sizes = own.draft.finished()
        values = np.r_[written.point.values, [p.guess for p in problem.parameters[3:]]]
        trial = Refit(problem, sizes, [values], False)()
        alone = _standing_alone(problem, trial.values)
        again = read(
            lines_of(alone), {"t": T, alone.sensors[0].name: table["x"]}, "t", None, None, "unknown"
        )[0]
        fitted = dict(zip(alone.reported, trial.values))
        objective = Objective(again, sizes)
        found = objective.integrator.predict(np.array([fitted[n] for n in again.reported]), 1e-8)
        expected = trial.objective.at(trial.minimum.point.z, Errors(np.ones(1)), 1e-8).predictions
        np.testing.assert_allclose(found.values, expected.values, 1e-5, err_msg=own.mechanism.name)
