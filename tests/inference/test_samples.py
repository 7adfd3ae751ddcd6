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
    assert Samples([0.0, 0.1, 0.9], (0, 1)).interval() == (0, 1)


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
