"""The statistical targets, each over many draws of the data."""

import agreement
import bands
import chains
import formulas
import honesty
import numpy as np
import ode
import pdes
import pytest
import rejections

import deepxde_misspec as dm
from deepxde_misspec.posterior.diagnostics import mixing
from deepxde_misspec.posterior.posterior import sampled_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", bands.METHODS)
@pytest.mark.parametrize("problem", bands.PROBLEMS)
def test_bands_cover_as_they_claim(problem, method):
    covered, error, _, converged = bands.measure(problem, method)
    print(
        f"{problem}, {method}: {covered:.1%} covered, error {error:.1%}, {converged:.0%} converged"
    )
    # On the heat equation the members are rougher than the tangent nets: see docs/choosing.md.
    like_laplace = method == "ensemble" and problem != "heat_source"
    most = 1.2 * bands.measure(problem, "laplace")[1] if like_laplace else 0.25
    assert 0.88 <= covered <= 0.995 and error <= most


@pytest.mark.parametrize("problem", chains.PROBLEMS)
def test_hmc_matches_quadrature_through_a_solver(problem):
    diagnostics, shift, widening = chains.main(["--problems", problem])[problem]
    assert diagnostics.converged and shift < 0.15 and widening < 0.1


@pytest.mark.parametrize("integrated", [True, False])
def test_hmc_converges_on_the_noisy_ode(integrated, request):
    if not integrated:
        request.getfixturevalue("by_collocation")
    observations = ode.measure("noisy and gappy")
    posterior = dm.hmc(ode.build("C", observations)[0])
    # Too many unknowns for an interpolant of the spline, which would take minutes without one.
    assert integrated or sampled_of(posterior).space.traits.in_weights
    s = posterior.predict_discrepancy(ode.GRID)
    r_hat, ess = mixing(s.draws.reshape(4, 1000, -1))
    rate = dm.hmc(ode.build("A", observations)[0]).parameters["λ"]
    print(f"R-hat {r_hat:.3f}, effective size {ess:.0f}, λ = {rate}")
    assert r_hat <= 1.05 and ess >= 200
    assert 0.03 <= rate.std <= 0.08 and rate.interval()[0] < 1.5 < rate.interval()[1]


def test_check_has_its_size_and_its_power():
    assert np.mean(rejections.p_values("A") < 0.05) <= 0.1
    assert np.mean(rejections.p_values("B") < 0.05) >= 0.75


def test_true_formulas_come_first():
    ranks = {name: formulas.own_problem(name)[2] for name in formulas.PROBLEMS}
    assert ranks.pop("nothing_missing") == 1 and list(ranks.values()).count(1) >= 5


def test_the_stated_form_stands_high_on_the_noisy_ode():
    # These data determine only one constant, and the search offers no form that needs a unit.
    ranks = [formulas.noisy_ode(draw, ["a*u*(1 - u)"])[2] for draw in range(10)]
    assert sum(0 < rank <= 5 for rank in ranks) >= 7


def test_fits_agree_with_a_classical_solver():
    results = agreement.main(["--variants", "net", "spline"])
    # These data are fitted exactly as well by a second set of parameters, nearer the guesses.
    twins = results.pop("heated_block").runs.values()
    assert twins and all(run.warnings[0].startswith("Another minimum") for run in twins)
    assert [name for name, result in results.items() if not all(result.met.values())] == []


def test_fits_of_random_problems_are_right_or_warn():
    outcomes = honesty.main(["--count", "60", "--space", "spline"])["outcomes"]
    assert sum(outcome.reached for outcome in outcomes) >= 57
    assert not any(outcome.silent for outcome in outcomes)
    assert sum(outcome.false_warning for outcome in outcomes) <= 2


def assert_transport(model, factor):
    assert not model.fit(progress=False).warnings
    law = dm.discover(model, progress=False)[0]
    assert str(law.template) == "c0*u*u_x"
    assert law([1.0], [1.0]) == pytest.approx(factor, rel=0.03)


def test_the_transport_term_of_two_solitons(outside_data):
    assert_transport(pdes.kdv(outside_data / "kdv" / "kdv.mat"), 6)


def test_the_transport_term_of_a_chaotic_flow():
    assert_transport(pdes.kuramoto_sivashinsky(), 1)


@pytest.mark.parametrize("problem", [pdes.plume, pdes.ell])
def test_a_pde_in_the_plane_gives_the_band_of_least_squares(problem):
    model, reference = problem()
    assert not model.fit(progress=False).warnings
    for name, found in dm.laplace(model, progress=False).parameters.items():
        value, error = reference[name]
        assert abs(found.mean - value) < 0.5 * error and found.std == pytest.approx(error, rel=0.2)
