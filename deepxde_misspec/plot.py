"""Matplotlib figures. Each function draws on the axes given, or on new ones, and returns them."""

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from .lack_of_fit.verdict import Check, coordinates_of, p_text
from .linalg.arrays import Array, extent
from .posterior.base import Posterior, fitted_sets, term_inputs
from .posterior.methods import as_posterior, with_a_term
from .posterior.samples import Samples
from .problem.arguments import as_choice, as_columns, as_points
from .readers.table import label_of
from .symbolic.law import Law, rounded
from .symbolic.laws import Laws, rankings_of

__all__ = ["band", "check", "discrepancy", "field", "fit", "laws", "parameter", "trace", "tradeoff"]

_COLOURS = {"mean": "viridis", "std": "magma"}
_FAINT = 0.005  # laws of less weight are not drawn beside the first
_LABEL = (0.07, 0.1)  # the room that a law's number takes, as shares of the axes


def band(
    x: ArrayLike,
    samples: Samples,
    ax: Axes | None = None,
    *,
    data: Any = None,
    truth: Any = None,
    level: float = 0.95,
    column: int = 0,
    xlabel: str = "x",
    ylabel: str = "value",
) -> Axes:
    """The mean and the band of some samples along one axis.

    Parameters
    ----------
    x : array_like, shape (N,) or (N, 1)
        The position of each point of `samples`.
    samples : Samples
        What a posterior predicts there; `column` chooses among several.
    data : Observations or (points, values), optional
        Measurements to draw with it.
    truth : array_like, shape (N,), optional
        A reference curve.
    """
    ax, shown = _axes(ax), _column(samples, column)
    x = _one_per_point("x", x, shown)
    order = np.argsort(x)
    lower, upper = shown.interval(level)
    ax.fill_between(
        x[order], lower[order], upper[order], alpha=0.25, lw=0, label=f"{level:.0%} band"
    )
    ax.plot(x[order], shown.mean[order], label="mean")
    if truth is not None:
        ax.plot(x[order], _one_per_point("truth", truth, shown)[order], "k--", lw=1, label="truth")
    if data is not None:
        points, values = (
            (data.points, data.values)
            if hasattr(data, "points")
            else (as_columns("data", a) for a in data)
        )
        ax.plot(np.ravel(points), np.ravel(values), "o", color="0.3", ms=2.5, label="data")
    return _labelled(ax, xlabel, ylabel, typeset=(xlabel, ylabel))


def field(
    x: ArrayLike,
    samples: Samples,
    ax: Axes | None = None,
    *,
    statistic: str = "mean",
    column: int = 0,
    xlabel: str = "x",
    ylabel: str = "y",
    label: str = "value",
) -> Axes:
    """A map of the "mean" or the "std" of some samples at points x of shape (N, 2)."""
    colours = _COLOURS[as_choice("statistic", statistic, tuple(_COLOURS))]
    shown, points = _column(samples, column), as_points("x", x, 2)
    _one_per_point("x", points[:, 0], shown)
    # In the user's units one axis may dwarf the other, and the triangles would be slivers.
    middle, half = extent(points)
    triangles = Triangulation(*((points - middle) / half).T).triangles
    ax = _axes(ax)
    mesh = Triangulation(points[:, 0], points[:, 1], triangles)
    filled = ax.tricontourf(mesh, getattr(shown, statistic), 20, cmap=colours)
    ax.figure.colorbar(filled, ax=ax, label=f"{statistic} of {label}")
    return _labelled(ax, xlabel, ylabel, typeset=(xlabel, ylabel))


def fit(
    model: Any, ax: Axes | None = None, *, observations: int | None = None, experiment: Any = None
) -> Axes:
    """A fit against its data, with the residuals in a panel below.

    Parameters
    ----------
    model : CorrectedModel, Experiments or Posterior
        A model is fitted first if it needs it.
    observations : int, optional
        Only the set at this place in your list of conditions. By default every set.
    experiment : str, optional
        Only this run of `Experiments`. By default every run.

    In 1-D the fit is a curve, with its 95% band if it is one of an output. In more coordinates
    the measured values stand against the fitted ones.
    """
    sets = [
        record
        for record in fitted_sets(as_posterior(model, 0, True))
        if observations in (None, record.place)
        and (experiment is None or record.run in (str(experiment), label_of(experiment)))
    ]
    if not sets:
        raise ValueError(
            f"`observations` is {observations!r} and `experiment` {experiment!r}, which name no "
            "measurements of the model. Leave them out to draw all."
        )
    ax, along = _axes(ax), all(record.points.shape[1] == 1 for record in sets)
    below = ax.inset_axes((0, -0.33, 1, 0.3), sharex=ax)  # the layout makes room for an inset
    for number, measured in enumerate(sets):
        style: Any = {"color": f"C{number % 10}", "ms": 3}
        x = measured.points[:, 0] if along else measured.fitted
        ax.plot(x, measured.values, "o", label=measured.name if len(sets) <= 10 else None, **style)
        below.plot(x, measured.values - measured.fitted, "o", **style)
        if along and measured.curve is not None:
            curve = measured.curve(grid := np.linspace(x.min(), x.max(), 400))
            ax.fill_between(grid, *curve.interval(), color=style["color"], alpha=0.25, lw=0)
            ax.plot(grid, curve.mean, lw=1, **style)
        else:
            ax.plot(np.sort(x), measured.fitted[np.argsort(x)], lw=1, **style)
    below.axhline(0, color="k", lw=0.8)
    _labelled(below, sets[0].coordinates[0] if along else "fitted value", "residual")
    ax.tick_params(labelbottom=False)
    outputs = {record.output for record in sets}
    return _labelled(ax, "", (len(outputs) == 1 and outputs.pop()) or "measured value")


def discrepancy(
    posterior: Posterior,
    ax: Axes | None = None,
    *,
    target: Any = None,
    column: int = 0,
    statistic: str = "mean",
) -> Axes:
    """A learned discrepancy or Function of a posterior or a model, against its own inputs.

    One input gives a band. More give the "mean" or the "std" over the first two, as dots at the
    values that the solution visited: between them nothing is known.
    """
    colours = _COLOURS[as_choice("statistic", statistic, tuple(_COLOURS))]
    posterior = with_a_term(posterior, 0, True)
    (name, names, inputs), learned = term_inputs(posterior, target), posterior.function(target)
    if len(names) == 1 and len(inputs) <= 2:  # a condition at the ends of an interval
        ax, values = _axes(ax), _column(learned(inputs), column)
        ax.errorbar(inputs[:, 0], values.mean, 2 * values.std, fmt="o", label="mean ± 2 std")
        return _labelled(ax, names[0], name)
    if len(names) == 1:
        grid = np.linspace(inputs.min(), inputs.max(), 200)
        samples = learned(grid)
        return _labelled(band(grid, samples, ax, column=column), names[0], name)
    ax, shown = _axes(ax), getattr(_column(learned(inputs), column), statistic)
    dots = ax.scatter(inputs[:, 0], inputs[:, 1], c=shown, s=25, cmap=colours)
    ax.figure.colorbar(dots, ax=ax).set_label(f"{statistic} of {name}", parse_math=False)
    return _labelled(ax, *names[:2])


def parameter(
    posterior: Posterior, name: str, ax: Axes | None = None, *, truth: float | None = None
) -> Axes:
    """A histogram of one parameter or noise level, with its 95% interval."""
    samples, label = _scalar(_given("posterior", posterior, Posterior), name)
    ax = _axes(ax)
    ax.hist(samples.draws, bins="auto", density=True, alpha=0.6, label="posterior")
    ax.axvspan(*samples.interval(0.95), color="0.5", alpha=0.15, lw=0, label="95% interval")
    if truth is not None:
        ax.axvline(truth, color="k", ls="--", lw=1, label="truth")
    return _labelled(ax, label, "density")


def trace(posterior: Posterior, quantity: str | Samples, ax: Axes | None = None) -> Axes:
    """Each chain's draws of a parameter or noise level, by name, or of `Samples` of one number."""
    _given("posterior", posterior, Posterior)
    samples, label = (
        _scalar(posterior, quantity, "quantity")
        if isinstance(quantity, str)
        else (quantity, "value")
    )
    if samples.draws.size != posterior.diagnostics.draws:
        raise ValueError("`quantity` must hold one number per draw; select it as samples[i, j].")
    ax = _axes(ax)
    for index, chain in enumerate(
        np.array_split(samples.draws.ravel(), posterior.diagnostics.chains)
    ):
        ax.plot(chain, lw=0.5, alpha=0.8, label=f"chain {index}")
    return _labelled(ax, "draw", label)


def check(result: Check, ax: Axes | None = None) -> Axes:
    """What the equation lacks, and where: a band in one coordinate, a map in more."""
    _given("result", result, Check)
    ax, names, s = _axes(ax), coordinates_of(result), result.discrepancy
    if len(names) == 1:
        ax.axhline(0, color="k", lw=1, label="equation as written")
        if result.region is not None:
            ax.axvspan(*result.region[names[0]], color="C3", alpha=0.1, lw=0, label="most at fault")
        _labelled(band(result.points, s, ax), names[0], "missing term")
    else:
        score = (s.mean / s.std)[:, 0]
        limit, x = max(4.0, abs(score).max()), result.points
        dots = ax.scatter(x[:, 0], x[:, -1], c=score, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.figure.colorbar(dots, ax=ax, label="missing term / its std")
        _labelled(ax, names[0], names[-1])
    verdict = "rejected" if result.misspecified else "not rejected"
    ax.set_title(f"{verdict}, {p_text(result)}" if result.conclusive else "inconclusive")
    return ax


def laws(
    found: Laws, ax: Axes | None = None, *, count: int = 3, equation: int | None = None
) -> Axes:
    """The first few laws over the posterior's band, against the first input that the best uses."""
    columns, samples, ranking = _ranking(found, equation)
    used = {symbol.name for symbol in ranking[0].expression.free_symbols}
    name = next((name for name in columns if name in used), next(iter(columns)))
    ax, order = _axes(ax), np.argsort(columns[name])
    x = columns[name][order]
    mean = samples.mean[order, 0]
    if len(columns) == 1 and abs(np.diff(mean, 2)).sum() < np.ptp(mean):
        band(columns[name], samples, ax)
    else:  # the term is no curve in this input: it also depends on what varies from point to point
        spread = 2 * samples.std[order, 0]
        ax.errorbar(x, mean, spread, fmt=".", alpha=0.4, label="mean ± 2 std")
    style = "--" if len(columns) == 1 else "x"
    for rank, law in enumerate(ranking[:count], 1):
        if rank == 1 or law.weight >= _FAINT:
            estimates = "".join(f", {n} = {np.mean(s.mean):.3g}" for n, s in law.parameters.items())
            label = f"{rounded(law)} (weight {law.weight:.2f}{estimates})"
            options: Any = {"color": f"C{rank}", "ms": 3, "lw": 1.3, "zorder": 3 + 1 / rank}
            ax.plot(x, law(**columns)[order], style, label=label, **options)
    _make_room_for_legend(ax)
    return _labelled(ax, name, "learned term")


def tradeoff(found: Laws, ax: Axes | None = None, *, equation: int | None = None) -> Axes:
    """Each law's distance from the posterior's mean against its complexity."""
    columns, samples, ranking = _ranking(found, equation)
    errors = [np.sqrt(np.mean((law(**columns) - samples.mean[:, 0]) ** 2)) for law in ranking]
    ax, sizes = _axes(ax), [law.complexity for law in ranking]
    ax.semilogy(sizes[1:], errors[1:], "o", alpha=0.6, label="other laws, numbered by rank")
    ax.semilogy(sizes[0], errors[0], "*", ms=14, label=str(rounded(ranking[0])))
    ax.axhline(np.sqrt(np.mean(samples.std**2)), color="k", ls=":", label="posterior's std")
    ax.margins(x=0.08)
    _make_room_for_legend(ax)
    # A law is numbered unless a better one's number stands in the way.
    points = list(zip(sizes, errors))
    places, taken = (ax.transData + ax.transAxes.inverted()).transform(points), list[Array]()
    for rank, (point, place) in enumerate(zip(points, places), 1):
        if not any(np.all(abs(place - other) < _LABEL) for other in taken):
            taken.append(place)
            options: Any = {"textcoords": "offset points", "fontsize": "small", "ha": "center"}
            ax.annotate(str(rank), point, (0, 7), **options)
    return _labelled(ax, "complexity", "RMS distance from the mean")


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _make_room_for_legend(ax: Axes) -> None:
    ax.autoscale_view()
    ax.set_ylim(top=(ax.transAxes + ax.transData.inverted()).transform((0, 1.45))[1])


def _labelled(ax: Axes, xlabel: str, ylabel: str, typeset: Collection[str] = ()) -> Axes:
    """A name may hold dollar signs. They start mathematics only in the labels to `typeset`."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_xscale() == "linear":  # long numbers would run into each other
        ax.locator_params("x", nbins=5)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    legend = ax.get_legend()
    for text in (ax.xaxis.label, ax.yaxis.label, *(legend.get_texts() if legend else ())):
        text.set_parse_math(text.get_text() in typeset)
    return ax


def _column(samples: Samples, column: int) -> Samples:
    if not isinstance(samples, Samples) or samples.draws.ndim < 2:
        raise TypeError("`samples` must be Samples at points, such as posterior.predict(x).")
    return samples[:, column] if samples.draws.ndim == 3 else samples


def _one_per_point(name: str, given: Any, samples: Samples) -> Array:
    values = as_columns(name, given).filled(np.nan)
    if values.shape != (samples.draws.shape[1], 1):
        raise ValueError(
            f"`{name}` has shape {np.shape(given)}; expected one value for each of the "
            f"{samples.draws.shape[1]} points of `samples`."
        )
    return values[:, 0]


def _given(name: str, given: Any, kind: type) -> Any:
    if not isinstance(given, kind):
        makers = {Posterior: "`laplace`, `hmc` or `ensemble`", Check: "`check`", Laws: "`discover`"}
        raise TypeError(
            f"`{name}` is {type(given).__name__}; expected what {makers[kind]} returns."
        )
    return given


def _scalar(posterior: Posterior, name: str, argument: str = "name") -> tuple[Samples, str]:
    """The draws of a parameter or a noise level, and its label."""
    known = posterior.noise | posterior.parameters
    if name not in known:
        raise ValueError(f"`{argument}` is {name!r}; expected one of {list(known)}.")
    return known[name], name if name in posterior.parameters else f"noise of {name}"


def _ranking(found: Laws, equation: int | None) -> tuple[dict[str, Array], Samples, list[Law]]:
    _given("found", found, Laws)
    equations = [subject.equation for subject, _ in rankings_of(found)]
    if equation is not None and equation not in equations:
        raise ValueError(f"`equation` is {equation}; the laws are for {equations}.")
    subject, ranking = rankings_of(found)[0 if equation is None else equations.index(equation)]
    return subject.columns, subject.band, ranking
