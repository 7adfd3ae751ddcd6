"""Free terms, windows and the past in the integrator, against SciPy and finite differences."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from deepxde_misspec.estimation.shooting.bases import features, with_basis
from deepxde_misspec.expression.graph import apply
from deepxde_misspec.problem.basis import Piece
from deepxde_misspec.problem.encoding import decoded, encoded
from deepxde_misspec.problem.value import TIME, Basis, Term, Unknown, derivative
from deepxde_misspec.readers.text import read
from deepxde_misspec.solvers.integrator.responses import Responses
from deepxde_misspec.solvers.integrator.solver import Forcing, Integrator

T = np.sort(np.random.default_rng(0).uniform(0.5, 6, 15))
TIGHT = {"rtol": 1e-11, "atol": 1e-13}
RATES = np.array([1.3, 0.4])


def oscillator(window=None):
    text = ["dx/dt = y", "dy/dt = -a*sin(x) - b*y", "x(0) = 1", "y(0) = 0"]
    problem = read(text, {"t": T, "x": np.cos(T)}, "t", None, None, "unknown")[0]
    windows = window and np.minimum(T, window)
    return replace(problem, runs=(replace(problem.runs[0], windows=windows),))


def swing(times, extra=lambda t, z: 0.0):
    """x, its rate and its integral, with something added to the second residual."""

    def rates(t, z):
        return [z[1], -RATES[0] * np.sin(z[0]) - RATES[1] * z[1] - extra(t, z), z[0]]

    span = (0, times[np.argmax(abs(times))])
    return solve_ivp(rates, span, [1, 0, 0], "DOP853", dense_output=True, **TIGHT).sol(times)


def with_free_term(problem):
    pieces = (Piece(0, (0,), 5), Piece(0, (1,), 0), Piece(0, (0, 1), 3), Piece(0, (), 0))
    basis = Basis(pieces, np.array([[0.1, -0.2], [1.2, 1.1]]), np.zeros((4, 3)), 0.0, 1.0)
    term = Term("s", ("x", "y"), (derivative(0), derivative(1)), (0.0, 1.0))
    return with_basis(replace(problem, terms=(term,)), 0, basis), basis


@pytest.mark.parametrize("seed", range(3))
def test_a_free_term_and_the_sensitivities_to_its_weights(seed):
    problem, basis = with_free_term(oscillator())
    weights = np.random.default_rng(seed).normal(0, 0.05, len(problem.unknowns) - 2)
    values = np.r_[RATES, weights]
    integrator = Integrator(problem, np.ones(len(values)))
    found = integrator.predict(values, 1e-10)
    expected = swing(T, lambda _, z: (features(basis, z[None, :2]) @ weights)[0])[0]
    np.testing.assert_allclose(found.values, expected, atol=1e-7)
    for column, step in zip(found.jacobian.T, 1e-5 * np.eye(len(values))):
        above, below = (integrator.predict(values + s * step, 1e-11).values for s in (1, -1))
        np.testing.assert_allclose(column, (above - below) / 2e-5, atol=1e-5)


def test_a_window_gives_the_integral():
    found = Integrator(oscillator(0.8), RATES).predict(RATES, 1e-10).values
    np.testing.assert_allclose(found, swing(T)[2] - swing(np.maximum(T - 0.8, 0))[2], atol=1e-8)


def test_the_past_is_solved_backwards():
    problem = oscillator()
    path = Integrator(problem, RATES).backwards(problem.runs[0], RATES, -T / 4, 1e-10, False, None)
    np.testing.assert_allclose(path.values[path.asked, 0], swing(-T / 4)[:2].T, atol=1e-7)


@pytest.mark.parametrize(("window", "force"), [(None, 0.0), (0.8, 0.0), (None, 0.3)])
def test_the_response_to_any_term_is_the_sensitivity_to_its_factor(window, force):
    problem, curve = oscillator(window), derivative(0) ** 3 + apply("cos", 2 * TIME)
    forcing = Forcing(np.array([0, force]), np.full(len(T), 0.1)) if force else None
    if forcing:  # without innovations the gain's own change has no effect
        problem = replace(problem, runs=(replace(problem.runs[0], values=swing(T)[0]),))
    larger, factor = problem.with_parameter(Unknown("c"))
    exact = Integrator(larger.with_term("y", -factor * curve), np.ones(3))
    expected = exact.predict(np.r_[RATES, 0], 1e-10, forcing).jacobian[:, 2]
    responses = Responses(problem, RATES[None], RATES, 1e-9, forcing)
    found = responses.effects(responses.table([curve], [0]), np.array([[0.0, 1.0]]), [0])
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-4 * abs(expected).max())


def test_a_problem_passes_through_json_unchanged():
    problem = with_free_term(oscillator(0.8))[0]
    header, arrays = encoded(problem)
    assert decoded(json.loads(json.dumps(header)), arrays) == problem != oscillator(0.8)
