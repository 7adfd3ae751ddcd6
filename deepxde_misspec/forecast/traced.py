"""`simulate`, on a spline or a net."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import dde
from .._messages import Doubt, of_kind, progress_bar
from .._types import Net
from ..backend.assembly import assemble
from ..backend.script import output_transform
from ..discretization.code import SOLUTION_VALUES
from ..hypotheses.results import drawn_members
from ..linalg.arrays import Array
from ..posterior.base import Posterior, announced
from ..posterior.diagnostics import Diagnostics, inherited_doubts
from ..posterior.draws import spaced
from ..posterior.pooled import Pooled
from ..posterior.posterior import SampledPosterior, sampled_of, sensors_in
from ..posterior.sampled import Sampled
from ..problem.formulation import SOLUTION
from ..problem.pde import corrected_copy, points_of, require_plan
from ..symbolic.law import Law, posterior_of
from ..symbolic.laws import Laws, drawn_posteriors, free_posterior
from ..warnings import (
    LackOfFitWarning,
    LocalMinimumWarning,
    SetupWarning,
)
from .carrying import run_for, script_like
from .continuing import continued
from .doubts import BEYOND_DATA, BEYOND_UNTIL, FREE_DRAWS, failure_doubts, followed, tail_doubts
from .forecast import Forecaster
from .transfer import transfer_doubts

_DRAWS, _DRAWS_OF_LAWS = 50, 200  # each is a solution by collocation
_NO_FREE_TERM = (
    "The band leaves out the {:.0%} chance that no law is right, because each experiment has its "
    "own s. Give them one Discrepancy."
)


def simulation(
    posterior: Any,
    data: Any,
    until: float | None,
    experiment: str | None,
    draws: int | None,
    net: Net,
    rng: np.random.Generator,
    progress: bool,
) -> Posterior:
    """For a posterior, a law or laws."""
    if data is not None:
        require_plan(data)
        data = corrected_copy(data, None, getattr(data, "unknowns", None), process_noise=False)
    ends_free = False
    if isinstance(posterior, Laws):
        ode = sampled_of(posterior_of(posterior[0])).space.dimension == 1
        sources = drawn_posteriors(posterior, draws or (_DRAWS_OF_LAWS if ode else _DRAWS), rng)
        ends_free = sources[-1][0] is free_posterior(posterior)
    else:
        underlying = posterior_of(posterior) if isinstance(posterior, Law) else posterior
        sources = [(underlying, draws or _DRAWS)]
    if experiment is not None:
        sources = [(source[experiment], count) for source, count in sources]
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


def of_hypotheses(
    given: Any,
    data: Any,
    until: float | None,
    draws: int | None,
    net: Net,
    rng: np.random.Generator,
    progress: bool,
) -> Posterior:
    """Of a PDE. Each solves its own equations."""
    if data is not None:
        require_plan(data)
    parts = [
        simulation(
            source.posterior, data and source.edited(data), until, None, count, net, rng, progress
        )
        for source, count in drawn_members(given, draws or _DRAWS)
        if count > 1
    ]
    every = [part.diagnostics for part in parts]
    diagnostics = Diagnostics(
        "simulate",
        sum(report.draws for report in every),
        all(report.converged for report in every),
        tuple(dict.fromkeys(doubt for report in every for doubt in report.warnings)),
        failed=sum(report.failed for report in every),
    )
    return Pooled(parts, diagnostics) if parts[1:] else parts[0]


def _require_transform(source: Sampled, data: Any) -> None:
    """Without conditions, the output transform of the fitted net must go onto a spline."""
    if output_transform(script_like(source, data).net) is None or data.geom.dim > 2:
        raise ValueError(
            "`data` has no conditions; give it initial or boundary values, or pass a `net` whose "
            "output transform holds them."
        )


def forecast_of(
    sources: list[tuple[Posterior, int]],
    data: Any,
    net: Net,
    rng: np.random.Generator,
    on_draw: Callable[[int], Any],
    continues: bool = False,
    ends_free: bool = False,
) -> Posterior:
    """So many draws from each posterior. The warnings are not announced.

    With `ends_free`, the sources are laws but for the last, which is the free term.
    """
    first, draws = script_like(sampled_of(sources[0][0]), data), sum(count for _, count in sources)
    forecaster = Forecaster(data, net, first.component_count, rng, continues)
    parts: list[tuple[Sampled, list[Any]]] = []
    failures, doubts, notes, remains = list[float](), [], [], None
    beyond = BEYOND_UNTIL if continues else BEYOND_DATA
    free_draws, free_failed = "", False  # the former is added to the warnings that they cause
    for place, (posterior, count) in enumerate(sources, 1):
        if len((source := sampled_of(posterior)).runs) > 1 or source.runs[0] is not source:
            try:
                source = run_for(source, forecaster.script or assemble(data, first.net))
            except ValueError:
                if not parts:
                    raise
                doubts.append(Doubt.of(SetupWarning, _NO_FREE_TERM.format(count / draws)))
                continue
            posterior = posterior[source.run.name]
        chosen = spaced(len(source.draws), count)
        forces = np.zeros((len(chosen), first.equation_count))
        for name, sizes in posterior.process_noise.items():
            forces[:, int(name.rpartition(" ")[2])] = sizes.draws[chosen]
        forecast = forecaster(source, source.draws.values(chosen), forces, on_draw)
        if ends_free and place == len(sources):
            free_draws, free_failed = FREE_DRAWS.format(count / draws), bool(forecast.failures)
        # The laws share their data and their inputs, so the first is examined for them all.
        if forecast.groups and (not parts or _has_a_network(source)):
            new = forecast.groups[0][0]
            notes += followed(transfer_doubts(source, new.space, new.draws.centre), free_draws)
        for sampled, indices in forecast.groups:
            # The parts have one geometry, so the first warns for them all.
            sampled = replace(sampled, outside_remedy=None if parts else beyond)
            parts.append((sampled, [s.at(chosen[indices]) for s in sensors_in(posterior)]))
        failures, remains = failures + forecast.failures, remains or forecast.remains
        doubts += forecast.doubts + inherited_doubts(posterior.diagnostics)
        notes += of_kind(posterior.diagnostics.warnings, LackOfFitWarning, LocalMinimumWarning)
    solved = sum(len(sampled.draws) for sampled, _ in parts)
    doubts += followed(failure_doubts(failures, solved), free_draws * free_failed)
    notes += followed(_tail_doubts([part for part, _ in parts]), free_draws)
    warnings = tuple(dict.fromkeys([*doubts, *notes]))
    diagnostics = Diagnostics("simulate", solved or 1, not doubts, warnings, failed=len(failures))
    found = [
        SampledPosterior(sampled, diagnostics, sensors=part_sensors)
        for sampled, part_sensors in parts
    ]
    if len(found) > 1:
        return Pooled(found, diagnostics)
    assert found or remains is not None
    return found[0] if found else SampledPosterior(remains, diagnostics)  # type: ignore[arg-type]


def _tail_doubts(parts: list[Sampled]) -> list[str]:
    if not parts:
        return []
    x = parts[0].inputs.reached(60)
    return tail_doubts(
        x[:, -1], np.concatenate([part.at(SOLUTION_VALUES, x).draws for part in parts])
    )


def _has_a_network(source: Sampled) -> bool:
    return any(part.dense and part.owner != SOLUTION for part in source.space.layout.parts)


class TracedPlans:
    """What `suggest` needs of a spline or a net."""

    points, sensors = staticmethod(points_of), staticmethod(sensors_in)

    def forecasts(
        self,
        posteriors: Sequence[Posterior],
        plan: Any,
        x: Array,
        count: int,
        rng: np.random.Generator,
        on_draw: Callable[[int], Any],
    ) -> list[Posterior]:
        data = corrected_copy(plan, None, getattr(plan, "unknowns", None), process_noise=False)
        _end_at(data, x.max())
        return [
            forecast_of([(posterior, count)], data, None, rng, on_draw) for posterior in posteriors
        ]


def _end_at(data: Any, last: float) -> None:
    """What an initial value problem does after its last measurement tells nothing."""
    span, given = data.geom, data.train_x[: sum(data.num_bcs)]
    if isinstance(span, dde.geometry.TimeDomain) and last > span.t0 and np.all(given <= span.t0):
        data.geom = dde.geometry.TimeDomain(span.t0, last)
