"""A problem is a value."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import deepxde_misspec as dm
from deepxde_misspec.estimation.shooting.fit import fit
from deepxde_misspec.expression.graph import ZERO
from deepxde_misspec.problem.magnitudes import magnitudes
from deepxde_misspec.problem.value import Unknown, derivative
from deepxde_misspec.readers.text import read

T = np.linspace(0, 6, 40)


def problem_of(text="dx/dt = -k*x", values=None, t=T, parameters=None):
    table = {"t": t, "x": np.exp(-T) if values is None else values}
    return read(text, table, "t", None, parameters, dm.Noise(limit=-1.0))[0]


def test_equal_problems_compare_equal_and_survive_a_pickle():
    prior = {"k": dm.Parameter("k", 1.0, 0, prior=(1, 0.3))}
    one, other = problem_of(parameters=prior), problem_of(parameters=prior)
    copied = pickle.loads(pickle.dumps(one))
    assert one == other == copied and len({one, other, copied}) == 1
    assert one not in (
        problem_of(),
        problem_of(values=T, parameters=prior),
        problem_of("dx/dt = k*x", parameters=prior),
    )
    with pytest.raises(ValueError, match="read-only"):
        copied.runs[0].values[0] = 0
    with pytest.raises(FrozenInstanceError):
        one.time = "s"


def test_edits_give_the_problem_with_a_pool_and_leave_the_first_alone():
    rates = np.array([[-1.5, 0.4], [0.5, -0.4]])
    spectrum, axes = np.linalg.eig(rates)
    plain = problem_of(
        values=(axes[0] * np.linalg.solve(axes, [1, 0])) @ np.exp(np.outer(spectrum, T))
    )
    before = pickle.dumps(plain)
    pooled, pool = plain.with_state("pool", ZERO)
    pooled, into = pooled.with_parameter(Unknown("into", lower=0))
    pooled, back = pooled.with_parameter(Unknown("back", lower=0))
    flow = into * derivative(0) - back * pool
    pooled = pooled.with_term("x", -flow).with_term("pool", flow)
    np.testing.assert_allclose(fit(pooled).point.values, [1, 1, 0.5, 0.4], rtol=1e-5)
    assert plain == pickle.loads(before)
    with pytest.raises(ValueError, match="has a 'k' already"):
        plain.with_state("k", ZERO)
    with pytest.raises(ValueError, match=r"`state` is 'y'; expected one of \['x'\]"):
        plain.with_term("y", flow)


def test_magnitudes_change_with_the_units_as_the_parameters_do():
    text = "d2x/dt2 = -c*dx/dt - V*x/(K + x) + F*sin(w*t) - b*x^3"
    plain, scaled = (
        magnitudes(problem_of(text, size * np.exp(-T), second * T))
        for second, size in ((1, 1), (1e3, 1e-6))
    )
    np.testing.assert_allclose(
        scaled.parameters / plain.parameters, [1e-3, 1e-12, 1e-6, 1e-12, 1e-3, 1e6, 1e-6, 1e-9]
    )
