"""`diagnose`, its backtest and its report."""

import re
from dataclasses import replace
from html.parser import HTMLParser

import deepxde as dde
import numpy as np
import pytest
import sympy
from problems import fnn, jacobian
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import deepxde_misspec as dm
from deepxde_misspec.report import traced
from deepxde_misspec.report.backtest import Backtest, HeldOut, in_words
from deepxde_misspec.report.holdout import Holdout

YEARS = np.arange(1790, 1911, 10)
MILLIONS = np.array(
    [
        3.929,
        5.308,
        7.24,
        9.638,
        12.861,
        17.063,
        23.192,
        31.443,
        38.558,
        50.189,
        62.98,
        76.212,
        92.228,
    ]
)
T = np.linspace(0, 6, 40)
pytestmark = pytest.mark.filterwarnings("error::deepxde_misspec.MisspecWarning")


def census(name="P", rate="r", noise="unknown", net=None, **more):
    r = dm.Parameter(rate, 0.01)
    seen = dm.Observations(YEARS, MILLIONS, noise=noise, **more)
    span = dde.geometry.TimeDomain(1790, 1910)
    data = dm.CorrectedPDE(span, lambda t, P: jacobian(P, t) - r * P, [seen], 30, outputs=[name])
    return dm.CorrectedModel(data, net or dm.Spline())


def decay(rate, seed=0, start=2.0, k=None, noise=0.01):
    truth = solve_ivp(rate, (0, 6), [start], t_eval=T, rtol=1e-9, max_step=0.1).y[0]
    seen = dm.Observations(T, np.random.default_rng(seed).normal(truth, noise), noise=noise)
    k = k or dm.Parameter("k", 1.0)
    data = dm.CorrectedPDE(
        dde.geometry.TimeDomain(0, 6), lambda t, u: jacobian(u, t) + k * u, [seen]
    )
    return dm.CorrectedModel(data, dm.Spline())


def test_the_census_is_logistic_and_the_model_stays_as_it_was():
    model = census(net=fnn(1, 8, 1))
    diagnosis = dm.diagnose(model)
    law, P = diagnosis.laws[0], sympy.Symbol("P")
    assert diagnosis.misspecified and law.weight > 0.6
    assert float(law.terms[0] / P**2) == pytest.approx(1.578e-4, rel=0.01)  # Pearl and Reed (1920)
    assert model.parameters == {"r": 0.01} and model.report is None
    first = diagnosis.hypotheses[0]
    assert "dP/dt = r·P\n" in str(diagnosis) and "as in the logistic law" in str(diagnosis)
    assert first.parameters["ceiling"].mean == pytest.approx(197.3, rel=0.03)
    assert "<math" in diagnosis._repr_html_() and str(diagnosis).encode("cp1252")
    for name, draws in first.parameters.items():
        printed = re.search(rf"{name} = (\S+) \(95% interval (\S+) to (\S+)\)", str(diagnosis))
        expected = [draws.mean, *draws.interval()]
        assert list(map(float, printed.groups())) == pytest.approx(expected, rel=0.03)
        assert printed[1] in Page(diagnosis._repr_html_()).text
    covered = re.search(r"The data cover P from (\S+) to (\S+)\.", str(diagnosis)).groups()
    assert list(map(float, covered)) == pytest.approx([MILLIONS[0], MILLIONS[-1]], rel=0.02)
    assert "below" not in str(diagnosis)


def test_the_backtest_is_that_of_least_squares_on_the_early_years():
    def logistic(t, start, rate, crowding):
        growth = np.exp(rate * (t - 1790))
        return start * growth / (1 + start * crowding / rate * (growth - 1))

    values = np.random.default_rng(0).normal(logistic(YEARS, 4, 0.06, 6e-4), 0.5)
    backtest = dm.diagnose(dm.ode("dP/dt = r*P", {"t": YEARS, "P": values}, noise=0.5)).backtest
    standard_error = np.ptp(backtest.held_out["P"].band, axis=0).mean() / 4
    assert "logistic" in backtest.form
    for error, curve, guess in (
        (backtest.error, logistic, [4, 0.05, 5e-4]),
        (backtest.error_as_written, lambda t, a, r: logistic(t, a, r, 0), [4, 0.03]),
    ):
        best = curve_fit(curve, YEARS[:10], values[:10], guess)[0]
        expected = np.sqrt(np.mean((curve(YEARS[10:], *best) - values[10:]) ** 2))
        assert error == {"P": pytest.approx(expected, abs=0.2 * standard_error)}
    assert (backtest.split, backtest.count, backtest.inside, backtest.worse) == (1880, 3, 3, False)


def test_a_right_equation_gets_no_correction_and_no_warning():
    diagnosis = dm.diagnose(decay(lambda t, u: -0.5 * u))
    assert not diagnosis.misspecified and diagnosis.laws[0].expression == 0
    assert "do not contradict" in str(diagnosis) and "Corrected" not in str(diagnosis)
    assert diagnosis.backtest.ratio == 1
    assert float(re.search(r"Estimates +k = (\S+)", str(diagnosis))[1]) == pytest.approx(0.5, 0.01)


@pytest.mark.usefixtures("by_collocation")
def test_a_rejection_that_nothing_mends_is_told_alike_everywhere(monkeypatch):
    def rejecting(*arguments, examined=traced.examined):
        verdict, fits = examined(*arguments)
        return replace(verdict, p_value=0.012, misspecified=True), fits

    monkeypatch.setattr(traced, "examined", rejecting)
    with pytest.warns(dm.warnings.LackOfFitWarning, match="no function of the inputs mends it"):
        diagnosis = dm.diagnose(model := decay(lambda t, u: -0.5 * u))
    laws, odds = diagnosis.laws, -1 / (np.e * 0.012 * np.log(0.012))
    assert laws.unexplained / laws[0].weight == pytest.approx(odds)
    for text in (str(diagnosis), " ".join(Page(diagnosis._repr_html_()).text)):
        assert re.findall(r"p = [\d.]+", text) == ["p = 0.012"]
        assert re.search(r"Corrected.*no term: the equation as written.*none of the", text, re.S)
    with pytest.warns(dm.warnings.ExtrapolationWarning) as caught:
        higher = dde.data.PDE(model.data.geom, model.data.pde, dm.Observations([0], [6]))
        dm.simulate(laws, higher, draws=20)
    share = re.search(r"(\d+)% of the draws follow the free.*laws\[0\]", str(caught[-1].message))
    assert int(share[1]) / 100 == pytest.approx(laws.unexplained, abs=0.05)
    with pytest.raises(TypeError, match=r"simulate\(diagnosis.laws, until="):
        dm.simulate(diagnosis, [7, 8])


def test_a_backtest_of_several_sets_gives_the_error_of_each():
    def missed_by(error):
        zeros = np.zeros(2)
        return HeldOut(zeros, zeros, zeros + 4 * error, zeros + error, np.zeros((2, 2)), 1.0)

    text = in_words(Backtest(9.0, {"hare": missed_by(260.0), "lynx": missed_by(3.0)}))
    assert "RMS errors of 260 in hare and 3 in lynx (0.25 times those as written)" in text


def test_a_correction_that_forecasts_worse_is_said_first(monkeypatch, tmp_path):
    # With the two fits exchanged, the logistic law stands for the equation as written.
    backtest = Holdout.backtest

    def exchanged(self, written, corrected, *more):
        return backtest(self, corrected, written, *more)

    monkeypatch.setattr(Holdout, "backtest", exchanged)
    with pytest.warns(dm.warnings.ExtrapolationWarning, match="forecasts worse"):
        diagnosis = dm.diagnose(census(noise=0.5))
    assert diagnosis.backtest.worse and "forecasts worse" in str(diagnosis).splitlines()[0]
    diagnosis.save(tmp_path / "worse.html")
    body = (tmp_path / "worse.html").read_text("utf-8").partition("<body>")[2]
    assert body.count("forecasts worse") == 1 and body.index("forecasts worse") < body.index("<h1>")


def test_runs_share_the_term():
    k, rate = dm.Parameter("k", 1.0), lambda t, u: -0.3 * u - 0.2 * u**2
    runs = dm.Experiments(
        {
            name: decay(rate, seed, start, k)
            for seed, (name, start) in enumerate({"low": 1.0, "high": 4.0}.items())
        }
    )
    diagnosis = dm.diagnose(runs)
    assert (
        diagnosis.laws[0](u=1.0) == pytest.approx(0.2, rel=0.03) and diagnosis.laws[0].weight > 0.6
    )
    assert list(diagnosis.backtest.error) == ["low/Observations 0", "high/Observations 0"]


def test_when_the_time_runs_out_it_says_so(tmp_path):
    with pytest.warns(dm.MisspecWarning) as caught:
        diagnosis = dm.diagnose(census(), time_limit=1e-3)
    assert "time ran out" in str(caught[0].message) and diagnosis.laws is None
    diagnosis.save(tmp_path / "cut.html")
    assert "inconclusive" in str(diagnosis) and "time ran out" in (tmp_path / "cut.html").read_text(
        "utf-8"
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_the_report_stands_alone_and_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "\"r\" & 'q' $\\nope{$"]
    model = census(*names)
    diagnosis = dm.diagnose(model, seed=7)
    diagnosis.save(path := tmp_path / "report.html")
    page = Page(path.read_text("utf-8"))
    assert [own.name for own in tmp_path.iterdir()] == ["report.html"]
    assert len(page.addresses) == 4 and all(a.startswith("data:image/png") for a in page.addresses)
    for own in (page, Page(diagnosis._repr_html_()), Page(diagnosis.laws._repr_html_())):
        assert "script" not in own.tags and "math" in own.tags and names[0] in own.text
    assert names[1] in page.text and re.search(r"Seed 7\..*tensorflow \d", "".join(page.text))
