"""The paper's scripts: each in quick mode, and in full against its targets."""

import cavity
import channel
import numpy as np
import ode
import pytest
import reaction_diffusion
import sympy

pytestmark = pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
MODES = [["--quick"], []]


def run(script, mode, folder):
    results = script.main([*mode, "--figures", str(folder)])
    assert list(folder.glob(f"{script.__name__}*.png"))
    return results


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_ode(mode, tmp_path):
    results = run(ode, mode, tmp_path)
    assert results["clean", "A"]["λ"] == pytest.approx(1.5, abs=5e-4)
    assert 41 < results["clean", "B"]["φ"] < 42
    assert results["clean", "C"]["φ"] < 0.1 and results["clean", "C"]["u"] < 0.01
    law = sympy.Poly(results["clean", "laws"][0].expression, sympy.Symbol("u"))
    assert [float(c) for c in law.all_coeffs()] == pytest.approx([1.5, -1.5, 0], rel=1e-3)
    assert results["noisy and gappy", "A"]["λ"] == pytest.approx(1.5, abs=0.15)
    if not mode:  # the targets are for the median of five draws
        assert results["noisy and gappy", "C"]["ũ"] < 3.5
        assert results["noisy and gappy", "B"]["ũ"] > 2 * results["noisy and gappy", "C"]["ũ"]


def test_the_reference_for_reaction_diffusion_has_converged():
    points = reaction_diffusion.grid(26, 21)
    coarse, used, fine = (reaction_diffusion.reference(n)(points) for n in (200, 400, 800))
    assert abs(used - fine).max() < 1e-5
    assert abs(coarse - used).max() / abs(used - fine).max() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_reaction_diffusion(mode, tmp_path):
    results = run(reaction_diffusion, mode, tmp_path)
    assert results["A"]["λ"] == pytest.approx(2, rel=0.1)
    assert results["C with s(u)"]["error of φ"] < results["C"]["error of φ"]
    assert results["C"]["error of φ"] < results["B"]["error of φ"] / 2
    assert results["C"]["coverage of φ"] >= 0.85


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_channel(mode, tmp_path):
    results = run(channel, mode, tmp_path)
    # No weight brings both of the Newtonian errors within a hundred times of the corrected ones.
    assert np.all((results["sweep"] > 100 * results["s(y)"]["losses"]).any(axis=1))
    assert results["s(y)"]["s"] < 0.02 and results["μ(y)"]["u"] < 0.01
    assert results["s(y)", "noisy"]["coverage"] >= 0.9
    assert results["Newtonian", "noisy"]["u"] > 3 * results["s(y)", "noisy"]["u"]


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_cavity(mode, tmp_path):
    results = run(cavity, mode, tmp_path)
    corrected, uncorrected = results["corrected"], results["uncorrected"]
    # Both models can follow these dense data. Only the corrected one meets its equations too.
    assert corrected["collocation points"] < uncorrected["collocation points"] / 2
    for name, limit in ({"u": 0.03, "v": 0.03} if mode else {"u": 0.01, "v": 0.015}).items():
        assert corrected[name] < limit


@pytest.mark.slow
@pytest.mark.parametrize("script", [reaction_diffusion, channel])
def test_the_papers_own_settings_run(script, tmp_path):
    results = run(script, ["--paper", "--quick"], tmp_path)
    assert (results["A"]["error of u"] if "A" in results else results["s(y)", "noisy"]["u"]) < 0.2
