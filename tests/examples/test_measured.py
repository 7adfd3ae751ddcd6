"""The quickstart, and the examples on real measurements."""

import os
import runpy
from pathlib import Path

import emps
import falling_ball
import friction
import indometacin
import numpy as np
import pendulum
import pytest
import records
import scratch_assay
import sympy
import tanks

import deepxde_misspec as dm

pytestmark = pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")


def test_quickstart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "quickstart.py"))
    u = np.linspace(0.2, 1.5, 20)
    np.testing.assert_allclose(found["diagnosis"].laws[0](u), found["uptake"](u), rtol=0.02)
    assert (
        "reject this equation" in capsys.readouterr().out
        and (tmp_path / "quickstart.html").exists()
    )


@pytest.mark.slow
def test_falling_ball(outside_data, tmp_path):
    path = outside_data / "falling_balls" / "Ball_drops_data.xls"
    results = falling_ball.main([str(path), "--figures", str(tmp_path)])
    law = results["diagnosis"].laws[0]
    assert results["diagnosis"].misspecified and results["hypotheses"]["inside"] > 0.9
    assert np.all(np.diff(-law(h_t=-np.linspace(1, 20, 20))) > 0)  # the drag grows with the speed
    # Free fall misses by 2.6 m even when it is fitted.
    assert results["laws"]["forecast"] < 1.0 and results["hypotheses"]["forecast"] < 1.0


@pytest.mark.slow
def test_pendulum(outside_data, tmp_path):
    path = outside_data / "pendulum" / "SinglePendulumDataForParameterEstimation.mat"
    results = pendulum.main([str(path), "--figures", str(tmp_path)])
    assert results["law"].expression.has(sympy.sin(sympy.Symbol("x")))
    assert results["ω²"] == pytest.approx(64.07, rel=0.01) and 0.04 < results["damping"] < 0.08
    assert results["forecast"] < 0.03


@pytest.mark.slow
def test_scratch_assay(outside_data, tmp_path):
    path = outside_data / "scratch_assay" / "CellDensity_20.csv"
    results = scratch_assay.main([str(path), "--figures", str(tmp_path)])
    # Least squares through the method of lines, with the initial profile free.
    for name, (value, error) in {"D": (1510, 130), "r": (0.0751, 0.0026)}.items():
        found = results["as written"].parameters[name]
        assert abs(found.mean - value) < error and found.std == pytest.approx(error, rel=0.25)
    assert results["check"].misspecified
    assert (results["gaps"][1] - results["gaps"][0]).interval()[0] > 0  # a slow start
    assert results["errors"]["corrected"] < results["errors"]["as written"]


@pytest.mark.slow
def test_emps(outside_data):
    results = emps.main([str(outside_data / "emps" / "DATA_EMPS.mat")])
    published = {"M": 95.11, "Fv": 203.5, "Fc": 20.39, "F0": -3.165}
    by_a_solver = {"M": 96.2, "Fv": 218, "Fc": 19.0, "F0": -3.28}
    assert results["force_measured"].parameters == pytest.approx(published, rel=0.02)
    assert results["force_exact"].parameters == pytest.approx(by_a_solver, rel=0.03)


@pytest.mark.slow
def test_indometacin(outside_data):
    results = indometacin.main([str(outside_data / "indometacin" / "Indometh.csv")])
    assert results["one_compartment"][1].misspecified
    for name, (rate, error) in {
        "k10": (0.90, 0.075),
        "k12": (0.61, 0.07),
        "k21": (0.335, 0.049),
    }.items():
        found = results["two_compartments"][0].parameters[name]
        assert abs(found.mean - rate) < error / 2 and found.std == pytest.approx(error, rel=0.25)


@pytest.mark.slow
def test_friction(outside_data, tmp_path):
    results = friction.main(
        [str(outside_data / "emps" / "DATA_EMPS.mat"), "--figures", str(tmp_path)]
    )
    assert results["check"].misspecified
    # s takes nothing from the constants that it could stand in for. The mass is not among them.
    for name in ("Fv", "Fc", "F0"):
        before, after = (results[own].parameters[name] for own in ("before", "after"))
        assert after == pytest.approx(before, rel=1e-3)
    assert results["after"].parameters["M"] == pytest.approx(95.11, rel=2e-3)  # as published
    assert (results["backwards"] - results["forwards"]).interval()[0] > 40


@pytest.mark.slow
def test_tanks(outside_data, tmp_path):
    results = tanks.main(
        [str(outside_data / "tanks" / "dataBenchmark.csv"), "--figures", str(tmp_path)]
    )
    assert results["corrected"] < 0.7 * results["textbook"] and results["inside"] > 0.8


@pytest.mark.slow
def test_theophylline_starts_slowly(outside_data):
    first = dm.diagnose(records.theophylline(outside_data), progress=False).hypotheses[0]
    assert first.kinds == ("delay",) and first.rms < 0.4
