import numpy as np
import pytest
from matplotlib import pyplot
from problems import GRID, growth_model, logistic

import deepxde_misspec as dm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_band_is_drawn_in_order_on_the_given_axes():
    draws = np.random.default_rng(0).normal([[2.0], [0.0], [1.0]], 0.1, (4000, 3, 1))
    given = pyplot.subplots()[1]
    ax = dm.plot.band([2, 0, 1], dm.Samples(draws), given, data=([0.5], [7.0]), truth=[2, 0, 1])
    assert ax is given and legend(ax) == ["95% band", "mean", "truth", "data"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0, 1, 2], atol=0.01)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2.196, abs=0.02)
    with pytest.raises(ValueError, match="`x` has shape.*3 points"):
        dm.plot.band([0, 1], dm.Samples(draws))


def test_a_field_shows_the_statistic_that_is_asked_for():
    x = np.random.default_rng(0).random((30, 2))
    samples = dm.Samples([10 - x[:, :1], 10 + x[:, :1]])
    assert dm.plot.field(x, samples, statistic="std").collections[0].zmax == pytest.approx(
        x[:, 0].max()
    )


def test_a_field_is_the_same_in_any_units():
    x = np.random.default_rng(0).random((200, 2))
    samples, units = dm.Samples([np.sin(3 * x[:, :1]) * x[:, 1:]] * 2), np.array([0.02, 4e4])
    plain, scaled = (
        dm.plot.field(x * factor, samples).collections[0].get_paths()[10].vertices
        for factor in (1, units)
    )
    np.testing.assert_allclose(scaled / units, plain, atol=1e-9)


@pytest.mark.parametrize("plot", [dm.plot.check, dm.plot.laws, dm.plot.tradeoff])
def test_the_wrong_kind_of_result_is_named(plot):
    with pytest.raises(TypeError, match="is list; expected what `(check|discover)` returns"):
        plot([])


def test_plots_of_a_posterior_and_a_check():
    model = growth_model(0.01, known=False)
    posterior = dm.laplace(model, 200, progress=False)
    ax = dm.plot.discrepancy(model)
    u, s = ax.lines[0].get_data()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "s") and abs(s - 4 * u**2).max() < 0.3
    assert u.max() == pytest.approx(logistic(1), abs=0.02)
    assert legend(dm.plot.parameter(posterior, "Observations 0")) == ["posterior", "95% interval"]
    middle = posterior.predict(GRID)[20, 0]
    assert np.array_equal(dm.plot.trace(posterior, middle).lines[0].get_ydata(), middle.draws)
    ax = dm.plot.check(dm.check(model, progress=False))
    assert ax.get_title().startswith("rejected") and "most at fault" in legend(ax)


def test_a_fit_is_drawn_over_its_data_and_its_residuals():
    model = growth_model(0.01)
    ax = dm.plot.fit(model)
    seen, curve = ax.lines
    assert legend(ax) == ["Observations 0"]
    np.testing.assert_allclose(curve.get_ydata(), logistic(curve.get_xdata()), atol=0.02)
    misfit = seen.get_ydata() - model.predict(seen.get_xdata())[:, 0]
    np.testing.assert_allclose(ax.child_axes[0].lines[0].get_ydata(), misfit, atol=1e-6)
    with pytest.raises(ValueError, match="`observations` is 3"):
        dm.plot.fit(model, observations=3)
