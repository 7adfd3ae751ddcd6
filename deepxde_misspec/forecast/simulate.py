"""Solve the corrected equation forward, under new conditions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import deepxde as dde
import numpy as np
from scipy.stats import trim_mean

from .._messages import Doubt, kind_of, of_kind, progress_bar, without_numpy_warnings
from ..backend.assembly import assemble
from ..backend.evaluation import SOLUTION_VALUES
from ..backend.joint import SOLUTION, output_transform
from ..model.fitted import Fitted
from ..model.ode import ODE
from ..posterior.diagnostics import Diagnostics, inherited_doubts
from ..posterior.draws import spaced
from ..posterior.gaussian.laplace import as_posterior
from ..posterior.laplace import laplace
from ..posterior.pooled import Pooled
from ..posterior.posterior import Posterior, announced, sampled_of, sensors_in
from ..posterior.sampled import Sampled
from ..posterior.shooting.posterior import ODEPosterior
from ..problem.arguments import as_integer
from ..problem.pde import corrected_copy
from ..symbolic.law import Law, posterior_of
from ..symbolic.laws import Laws, drawn_posteriors, free_posterior
from ..warnings import (
    ConvergenceWarning,
    ExtrapolationWarning,
    LackOfFitWarning,
    LocalMinimumWarning,
    SetupWarning,
)
from .carrying import joint_like, run_for
from .continuing import continued
from .forecast import Forecaster
from .integrated import simulation
from .transfer import transfer_doubts

_DRAWS, _DRAWS_OF_LAWS = 50, 200
_NO_FREE_TERM = (
    "The band leaves out the {:.0%} chance that no law is right, because each experiment has its "
    "own s. Give them one Discrepancy."
)
_FREE_DRAWS = (
    "{:.0%} of the draws follow the free term, which stands for the chance that no law is right "
    "and does not extrapolate. `simulate(laws[0], ...)` gives the first law alone."
)
_BEYOND_UNTIL = (
    "The forecast runs from the last measurement to `until`. For later times raise `until`; for "
    "earlier ones use the `predict` of the posterior."
)
_BEYOND_DATA = "Widen the geometry of the `data` that `simulate` is given."


@without_numpy_warnings
def simulate(
    posterior: Any,
    data: Any = None,
    *,
    until: float | None = None,
    experiment: Any = None,
    draws: int | None = None,
    net: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> Posterior:
    """Solve the corrected equation under new conditions, once for each draw.

    It warns where the solution leaves the range of inputs on which the term was learned,
    where an s of the coordinates alone is put on another solution, of draws that blow up, and
    where a few draws make the mean.

    Parameters
    ----------
    posterior : Posterior, Law, Laws, CorrectedModel or Experiments
        Supplies the discrepancy, the functions and the parameters. `Laws` are drawn by their
        weights, and the free s by the weight of none of them if that is 5% or more, so that the
        band shows the doubt about the form. The free s does not extrapolate; `laws[0]` gives the
        first law alone.
    data : dde.data.PDE or dde.data.TimePDE
        Your equation as you wrote it, without the correction, with its new initial values,
        forcing or time span, and with collocation points if no spline applies. Unknowns are
        matched by name. For a model from `ode` and its posteriors it is a table, with the times,
        the inputs, and in the first row any state whose initial value the text does not give.
    until : float, optional
        Go on from the last measurement to this time, each draw from its own state there. `data`
        is then needed only for another equation or a longer `Signal`.
    experiment : str, optional
        The run of `Experiments` to go on from, or whose own unknowns to use.
    draws : int, optional
        How many of the posterior's draws to solve for: 50, or 200 for the `Laws` of an ODE and for
        a model from `ode`.
    net : dde.nn.NN, optional
        The network for the new solution. By default it is a spline where one applies, and else
        a net that is sized for the problem.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    """
    rng = np.random.default_rng(as_integer("seed", seed))
    _check_arguments(posterior, data, until)
    draws = None if draws is None else as_integer("draws", draws, 2)
    if isinstance(posterior, ODE | ODEPosterior):
        source: Any = (
            laplace(posterior, seed=seed, progress=progress)
            if isinstance(posterior, ODE)
            else posterior
        )
        return simulation(source, data, until, experiment, draws or _DRAWS_OF_LAWS)  # type: ignore[return-value]
    if data is not None:
        data = corrected_copy(data, None, getattr(data, "unknowns", None), process_noise=False)
    ends_free = False
    if isinstance(posterior, Laws):
        ode = sampled_of(posterior_of(posterior[0])).space.dimension == 1
        sources = drawn_posteriors(posterior, draws or (_DRAWS_OF_LAWS if ode else _DRAWS), rng)
        ends_free = sources[-1][0] is free_posterior(posterior)
    else:
        own = posterior_of(posterior) if isinstance(posterior, Law) else posterior
        sources = [(as_posterior(own, seed, progress), draws or _DRAWS)]
    if experiment is not None:
        sources = [(own[experiment], count) for own, count in sources]
    if until is None and net is None and not data.bcs:
        _require_transform(sampled_of(sources[0][0]), data)
    if until is not None:
        if len(runs := sampled_of(sources[0][0]).runs) > 1:
            raise ValueError(
                f"`until` goes on from one run; choose it, as in experiment={runs[0].run.name!r}."
            )
        data = continued(runs[0], until, data)
    with progress_bar("simulate", sum(count for _, count in sources), progress, "draw") as bar:
        continues = until is not None
        return announced(forecast_of(sources, data, net, rng, bar.update, continues, ends_free))


def _check_arguments(posterior: Any, data: Any, until: Any) -> None:
    if not isinstance(posterior, Posterior | Law | Laws | Fitted | ODE):
        raise TypeError(
            f"`posterior` is {type(posterior).__name__}; expected a model, a Posterior, what "
            "`discover` returns, or one law, such as laws[0]. Of a diagnosis, pass its laws: "
            "simulate(diagnosis.laws, until=...)."
        )
    if data is None and until is None:
        raise TypeError("Give `data`, the problem to solve; or `until`, to go on from the record.")
    if isinstance(posterior, ODE | ODEPosterior):
        return
    if data is not None and not isinstance(data, dde.data.Data):
        raise TypeError(
            f"`data` is {type(data).__name__}; expected a dde.data.PDE or TimePDE. To go on from "
            "the record, give the last time as `until=`, and your times to the result's `predict`."
        )


def _require_transform(source: Sampled, data: Any) -> None:
    """Without conditions, the output transform of the fitted net must go onto a spline."""
    if output_transform(joint_like(source, data).net) is None or data.geom.dim > 2:
        raise ValueError(
            "`data` has no conditions; give it initial or boundary values, or pass a `net` whose "
            "output transform holds them."
        )


def forecast_of(
    sources: list[tuple[Posterior, int]],
    data: Any,
    net: Any,
    rng: np.random.Generator,
    on_draw: Callable[[int], Any],
    continues: bool = False,
    ends_free: bool = False,
) -> Posterior:
    """So many draws from each posterior. The warnings are not announced.

    With `ends_free`, the sources are laws but for the last, which is the free term.
    """
    first, draws = joint_like(sampled_of(sources[0][0]), data), sum(count for _, count in sources)
    forecaster = Forecaster(data, net, first.component_count, rng, continues)
    parts: list[tuple[Sampled, list[Any]]] = []
    failures, doubts, notes, remains = list[float](), [], [], None
    beyond = _BEYOND_UNTIL if continues else _BEYOND_DATA
    free_draws, free_failed = "", False  # the former is added to the warnings that they cause
    for place, (own, count) in enumerate(sources, 1):
        if len((source := sampled_of(own)).runs) > 1 or source.runs[0] is not source:
            try:
                source = run_for(source, forecaster.joint or assemble(data, first.net))
            except ValueError:
                if not parts:
                    raise
                doubts.append(Doubt.of(SetupWarning, _NO_FREE_TERM.format(count / draws)))
                continue
            own = own[source.run.name]
        chosen = spaced(len(source.draws), count)
        forces = np.zeros((len(chosen), first.equation_count))
        for name, sizes in own.process_noise.items():
            forces[:, int(name.rpartition(" ")[2])] = sizes.draws[chosen]
        forecast = forecaster(source, source.draws.values(chosen), forces, on_draw)
        if ends_free and place == len(sources):
            free_draws, free_failed = _FREE_DRAWS.format(count / draws), bool(forecast.failures)
        # The laws share their data and their inputs, so the first is examined for them all.
        if forecast.groups and (not parts or _has_a_network(source)):
            new = forecast.groups[0][0]
            notes += _followed(transfer_doubts(source, new.space, new.draws.centre), free_draws)
        for sampled, indices in forecast.groups:
            # The parts have one geometry, so the first warns for them all.
            sampled = replace(sampled, outside_remedy=None if parts else beyond)
            parts.append((sampled, [s.at(chosen[indices]) for s in sensors_in(own)]))
        failures, remains = failures + forecast.failures, remains or forecast.remains
        doubts += forecast.doubts + inherited_doubts(own.diagnostics)
        notes += of_kind(own.diagnostics.warnings, LackOfFitWarning, LocalMinimumWarning)
    solved = sum(len(sampled.draws) for sampled, _ in parts)
    doubts += _followed(_failure_doubts(failures, solved), free_draws * free_failed)
    notes += _followed(_tail_doubts([own for own, _ in parts]), free_draws)
    warnings = tuple(dict.fromkeys([*doubts, *notes]))
    diagnostics = Diagnostics("simulate", solved or 1, not doubts, warnings, failed=len(failures))
    found = [Posterior(sampled, diagnostics, sensors=own) for sampled, own in parts]
    if len(found) > 1:
        return Pooled(found, diagnostics)
    assert found or remains is not None
    return found[0] if found else Posterior(remains, diagnostics)  # type: ignore[arg-type]


def _followed(doubts: list[str], remark: str) -> list[str]:
    return [Doubt.of(kind_of(doubt), f"{doubt} {remark}".rstrip()) for doubt in doubts]


def _tail_doubts(parts: list[Sampled]) -> list[str]:
    """Whether the outermost tenth of the draws moves the mean by more than the others differ."""
    if sum(len(part.draws) for part in parts) < 20:
        return []
    x = parts[0].inputs.reached(60)
    u = np.concatenate([part.at(SOLUTION_VALUES, x).draws for part in parts])
    low, middle, high = np.quantile(u, [0.25, 0.5, 0.75], axis=0)
    least = np.maximum(high - low, 0.05 * np.maximum(np.ptp(middle, axis=0), 0.1 * abs(middle)))
    if not (pulled := (abs(u.mean(axis=0) - trim_mean(u, 0.05)) > least).any(axis=1)).any():
        return []
    text = (
        f"From {x[pulled, -1].min():.4g} on, a few draws that run far off make the mean. Use the "
        "interval, or np.median of the `draws`; or rule such laws out with `accept`."
    )
    return [Doubt.of(ExtrapolationWarning, text)]


def _has_a_network(source: Sampled) -> bool:
    return any(part.dense and part.owner != SOLUTION for part in source.space.layout.parts)


def _failure_doubts(failures: list[float], solved: int) -> list[str]:
    if not failures:
        return []
    times = [time for time in failures if np.isfinite(time)]
    cause = f"They blow up, the first near {min(times):.4g}" if times else "They may blow up"
    effect = "are left out, so the band is too narrow" if solved else "one stands for them all"
    return [
        Doubt.of(
            ConvergenceWarning,
            f"{len(failures)} of {len(failures) + solved} draws could not be solved and {effect}. "
            f"{cause}; shorten the time span.",
        )
    ]
