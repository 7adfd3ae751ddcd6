import numpy as np
import pytest

from deepxde_misspec import Samples

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("draws", [5, 20, 1000])
def test_an_interval_holds_one_more_draw_as_often_as_it_claims(draws):
    lower, upper = Samples(RNG.normal(size=(draws, 4000, 1))).interval(0.9)
    new = RNG.normal(size=(4000, 1))
    assert np.mean((lower < new) & (new < upper)) == pytest.approx(0.9, abs=0.02)


def test_an_interval_keeps_the_bounds():
    assert Samples([0.0, 0.1, 0.9], _bounds=(0, 1)).interval() == (0, 1)


def test_arithmetic_goes_draw_by_draw():
    field, scalar, per_point = RNG.normal(size=(4, 3, 1)), RNG.normal(size=4), np.arange(3.0)
    found = per_point - Samples(scalar) * np.cos(Samples(field)) / 2
    expected = [per_point[:, None] - a * np.cos(u) / 2 for a, u in zip(scalar, field)]
    np.testing.assert_allclose(found.draws, expected)
    np.testing.assert_allclose(found[1:, 0].mean, np.mean(expected, axis=0)[1:, 0])


def test_in_place_arithmetic_leaves_the_original():
    original = other = Samples(np.ones(3))
    other += 1
    assert (original.mean, other.mean) == (1, 2)


def test_bad_input():
    with pytest.raises(ValueError, match="3 and 4 draws"):
        Samples(np.ones(3)) + Samples(np.ones(4))
    with pytest.raises(ValueError, match="`level` must lie between 0 and 1"):
        Samples(np.ones(3)).interval(95)


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u - u[0],
        lambda u: np.where(u > 0, u, 0),
        lambda u: np.trapezoid(u[:, 0], dx=0.1),
        lambda u: np.hstack([u, 2 * u]),
        lambda u: np.clip(u, a_min=u[0, 0], a_max=None),
        lambda u: u @ [1.0, 2.0],
        np.add.reduce,
        np.linalg.norm,
        np.max,
    ],
)
@pytest.mark.parametrize("points", [2, 5])
def test_each_draw_acts_as_an_array(function, points):
    draws = RNG.normal(size=(4, points, 2))
    np.testing.assert_allclose(function(Samples(draws)).draws, [function(u) for u in draws])


def test_a_column_scales_every_column_point_by_point():
    u = Samples(RNG.normal(size=(4, 5, 2)))
    np.testing.assert_allclose((u / u[:, 0]).draws, u.draws / u.draws[..., :1])
    assert np.shape(u) == (5, 2)


def test_samples_do_not_pass_for_a_truth_value_or_an_array():
    rate = Samples([1.0, 2.0, 3.0, 4.0])
    assert (rate > 1.5).mean == 0.75
    with pytest.raises(TypeError, match="neither true nor false"):
        bool(rate > 100)
    with pytest.raises(TypeError, match="take their `draws`"):
        np.asarray(rate)


def test_an_array_prints_its_means_and_standard_deviations():
    assert repr(Samples([[[1.0, 10.0]], [[3.0, 20.0]]])).endswith("\n[[2 ± 1, 15 ± 5]]")
    assert len(repr(Samples(np.ones((3, 1000, 2)))).splitlines()) < 10
