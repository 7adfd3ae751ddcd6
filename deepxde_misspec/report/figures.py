"""The figures of a report, as images that stand in its one file."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from scipy import linalg

from ..linalg.arrays import Array
from ..posterior.base import fitted_sets
from ..posterior.fitted_sets import FittedSet
from ..symbolic.law import Law, posterior_of, refit_of
from ..symbolic.laws import SLIGHT, leading
from ..symbolic.subject import Subject
from .findings import Findings
from .rivals import Panel, hidden_panels, rival_panels

_PANELS = 9  # sets of measurements that are drawn
_TURNS = 5  # crossings of its own range, from which a term is no curve along an input
_DATA, _FIT, _WRITTEN = "0.25", "#1f6fb2", "#c8553d"
_LAWS = ("#1f6fb2", "#e69f00", "#009e73", "#cc79a7")
_STYLE = {
    "text.parse_math": False,  # a user's name may hold dollar signs
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-3, 5),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
}


def figures(findings: Findings) -> dict[str, str | None]:
    """Each as a data address, or None if there is nothing to draw."""
    drawn = {
        "fit": _fit,
        "rivals": _rivals,
        "hidden": _hidden,
        "term": _terms,
        "backtest": _backtest,
    }
    return {name: _image(draw, findings) for name, draw in drawn.items()}


def _image(draw: Callable[[Figure, Findings], None], findings: Findings) -> str | None:
    with rc_context(_STYLE):  # type: ignore[arg-type]
        draw(figure := Figure(layout="constrained"), findings)
        if not figure.axes:
            return None
        entries = {
            label: handle
            for ax in figure.axes
            for handle, label in zip(*ax.get_legend_handles_labels())
        }
        figure.legend(entries.values(), entries, loc="outside upper left", ncols=5)
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _grid(figure: Figure, count: int, height: float) -> list[Any]:
    columns = count if count < 4 else 2 if count == 4 else 3
    rows = -(-count // columns)
    figure.set_size_inches(8, 0.3 + rows * height * (1.0 if columns < 3 else 0.8))
    grid = figure.add_gridspec(rows, columns)
    return [grid[divmod(index, columns)] for index in range(count)]


def _dots(ax: Any, x: Array, y: Array, **style: Any) -> None:
    ax.plot(
        x, y, "o", **{"ms": np.clip(30 / np.sqrt(len(x)), 1.2, 4), "mew": 0, "color": _DATA} | style
    )


def _fit(figure: Figure, findings: Findings) -> None:
    """The measurements with the fit of the first hypothesis, and below them the residuals."""
    laws = findings.laws
    posterior = posterior_of(laws[0]) if laws and refit_of(laws[0]) else findings.posterior
    posterior = findings.comparison.posterior if findings.comparison else posterior
    sets = [record for record in fitted_sets(posterior) if len(record.values) > 1][:_PANELS]
    written = findings.examiner.as_written()
    if sets and sets[0].points.shape[1] > 1:
        return _fields(figure, sets[:3], written)
    for place, measured in zip(_grid(figure, len(sets), 3.6) if sets else (), sets):
        above, below = place.subgridspec(2, 1, height_ratios=(2.2, 1)).subplots(sharex=True)
        order = np.argsort(measured.points[:, 0])
        t, y, fitted, before = (
            a[order]
            for a in (
                measured.points[:, 0],
                measured.values,
                measured.fitted,
                written[measured.name],
            )
        )
        _dots(above, t, y, label="measured", zorder=3)
        if measured.curve is None:
            above.plot(t, fitted, color=_FIT, lw=1.2, label="fit")
        else:
            curve = measured.curve(
                grid := np.linspace(t[0], t[-1], max(300, min(2 * len(t), 3000)))
            )
            above.fill_between(
                grid, *curve.interval(), color=_FIT, alpha=0.2, lw=0, label="95% band"
            )
            label = "corrected" if findings.corrected else "fit"
            above.plot(grid, curve.mean, color=_FIT, lw=1.2, label=label)
        if findings.corrected:
            above.plot(t, before, "--", color=_WRITTEN, lw=1, label="as written")
            _dots(below, t, y - before, color=_WRITTEN)
        _dots(below, t, y - fitted, color=_FIT)
        below.axhline(0, color="0.6", lw=0.6)
        above.set_ylabel(measured.label)
        below.set(xlabel=measured.coordinates[0], ylabel="residual")


def _rivals(figure: Figure, findings: Findings) -> None:
    if comparison := findings.comparison:
        rivals = comparison.contenders
        names = [f"{'rival ' if n > 1 else 'likeliest'}{n if n > 1 else ''}" for n in range(1, 5)]
        labels = [f"{name} ({rival.probability:.2f})" for name, rival in zip(names, rivals)]
        _panels(figure, rival_panels(rivals, comparison.proposal), labels)


def _hidden(figure: Figure, findings: Findings) -> None:
    if comparison := findings.comparison:
        _panels(figure, hidden_panels(comparison.first), ["estimate, with its 95% band"])


def _panels(figure: Figure, panels: list[Panel], labels: list[str]) -> None:
    for place, panel in zip(_grid(figure, len(panels), 2.8) if panels else (), panels):
        ax = figure.add_subplot(place)
        bands = [np.quantile(draw, [0.025, 0.5, 0.975], axis=0) for draw in panel.draws]
        for rank, ((_, middle, _), label, colour) in enumerate(zip(bands, labels, _LAWS)):
            ax.plot(panel.times, middle, color=colour, lw=1.2, label=label, zorder=9 - rank)
        if panel.measured:
            _dots(ax, *panel.measured, label="measured", zorder=10)
        if bands[1:]:  # one wide band must not flatten the curves
            low, high = ax.get_ylim()
            ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        for (low, _, high), colour in zip(bands, _LAWS):
            ax.fill_between(panel.times, low, high, color=colour, alpha=0.15, lw=0)
        ax.set(xlabel=panel.names[0], ylabel=panel.names[1])
        ax.set_title(panel.title, fontsize=9)


def _fields(figure: Figure, sets: list[FittedSet], written: dict[str, Array]) -> None:
    """Over the first and the last coordinate."""
    figure.set_size_inches(8, 2.7 * len(sets))
    for axes, record in zip(figure.subplots(len(sets), 3, sharey=True, squeeze=False), sets):
        x, before = record.points[:, [0, -1]].T, record.values - written[record.name]
        size, limit = np.clip(8000 / len(before), 3, 40), np.quantile(abs(before), 0.99)
        figure.colorbar(axes[0].scatter(*x, size, record.values, lw=0), ax=axes[0])
        for ax, r in zip(axes[1:], (before, record.values - record.fitted)):
            dots = ax.scatter(*x, size, r, cmap="RdBu_r", vmin=-limit, vmax=limit, lw=0)
        figure.colorbar(dots, ax=axes[1:])
        titles = (f"{record.label}, measured", "residual as written", "residual of the fit")
        for ax, title in zip(axes, titles):
            ax.set(title=title, xlabel=record.coordinates[0])
        axes[0].set_ylabel(record.coordinates[-1])


def _terms(figure: Figure, findings: Findings) -> None:
    rankings = findings.rankings[:_PANELS] if findings.shows_laws else []
    for place, (subject, laws) in zip(
        _grid(figure, len(rankings), 3.0) if rankings else (), rankings
    ):
        _term(
            figure.add_subplot(place),
            subject,
            [law for law in leading(laws)[:3] if law.weight >= SLIGHT] or laws[:1],
        )


def _term(ax: Any, subject: Subject, laws: list[Law]) -> None:
    """All are shown less what the parameters could add, which the data cannot tell from them."""
    axes, sign = (
        linalg.orth(subject.free.T, 1e-6) if len(subject.free) else subject.free.T,
        subject.written.sign,
    )

    def visible(curves: Array) -> Array:
        return sign * (curves - curves @ axes @ axes.T)

    draws, curves = (
        visible(subject.band.draws[..., 0]),
        [visible(law(**subject.columns)) for law in laws],
    )
    mean, (low, high) = draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)

    def turns(x: Array) -> float:
        """How often the term crosses its own range along x. As a curve, it does so seldom."""
        return float(abs(np.diff(mean[np.argsort(x)])).sum() / (np.ptp(mean) or 1.0))

    used = [name for name in subject.columns if name in map(str, laws[0].template.free_symbols)]
    name = min(used or subject.columns, key=lambda name: turns(subject.columns[name]))
    if is_curve := turns(x := subject.columns[name]) < _TURNS or len(subject.columns) == 1:
        order = np.argsort(x)
        ax.fill_between(
            x[order], low[order], high[order], color="0.85", lw=0, label="free term, 95% band"
        )
    else:  # it depends on several inputs, and stands against the first law
        x, name = (curves[0], "the first law") if np.ptp(curves[0]) else (x, name)
        order = np.argsort(x)
        ax.vlines(x, low, high, color="0.75", lw=1, label="free term, 95% band")
    for rank, (law, curve, colour) in enumerate(zip(laws, curves, _LAWS), 1):
        line = is_curve or rank == 1
        label = f"law {rank} ({law.weight:.2f})"
        ax.plot(
            x[order],
            curve[order],
            "-" if line else ".",
            color=colour,
            lw=1.3,
            ms=2,
            label=label,
            zorder=9 - rank,
        )
    written, label = subject.written, subject.name
    if written.shares:
        label = "missing term" + f" in\n{written.place(written.shares)}" * bool(
            written.equations[1:]
        )
    ax.set(xlabel=name, ylabel=label)


def _backtest(figure: Figure, findings: Findings) -> None:
    backtest, whole = (
        findings.backtest,
        {record.name: record for record in fitted_sets(findings.posterior)},
    )
    sets = list(backtest.held_out.items())[:_PANELS] if backtest else []
    for place, (name, late) in zip(_grid(figure, len(sets), 2.8) if sets else (), sets):
        ax, measured = figure.add_subplot(place), whole[name]
        if late.points.shape[1] > 1:
            ax.axline((late.values.mean(),) * 2, slope=1, color="0.6", lw=0.6)
            if findings.corrected:
                _dots(ax, late.values, late.as_written, color=_WRITTEN, label="as written")
            _dots(ax, late.values, late.corrected, color=_FIT, label="forecast")
            ax.set(xlabel=f"{measured.label}, measured later", ylabel="forecast")
            continue
        order = np.argsort(late.points[:, 0])
        t, every = late.points[order, 0], measured.points[:, 0]
        early = (every < t[0]) & (every >= t[0] - (np.ptp(t) if len(t) > 50 else np.inf))
        _dots(ax, every[early], measured.values[early], color="0.7", label="fitted")
        _dots(ax, t, late.values[order], label="held out", zorder=3)
        ax.fill_between(t, *late.band[:, order], color=_FIT, alpha=0.2, lw=0, label="95% band")
        marker = "_" if len(t) < 2 else None
        ax.plot(t, late.corrected[order], color=_FIT, lw=1.2, marker=marker, label="forecast")
        if findings.corrected:
            ax.plot(
                t,
                late.as_written[order],
                "--",
                color=_WRITTEN,
                lw=1,
                marker=marker,
                label="as written",
            )
        ax.set(xlabel=measured.coordinates[0], ylabel=measured.label)
