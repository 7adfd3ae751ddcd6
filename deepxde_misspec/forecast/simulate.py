"""Solve the corrected equation forward, under new conditions."""

from typing import Any

import numpy as np

from .._messages import Doubt, of_kind, progress_bar
from ..backend.assembly import assemble
from ..backend.joint import SOLUTION
from ..posterior.diagnostics import Diagnostics, inherited_doubts
from ..posterior.draws import spaced
from ..posterior.gaussian.laplace import as_posterior
from ..posterior.pooled import Pooled
from ..posterior.posterior import Posterior, announced, sampled_of, sensors_in
from ..posterior.sampled import Sampled
from ..problem.arguments import as_integer
from ..problem.pde import corrected_copy
from ..symbolic.law import Law, Laws, drawn_posteriors, posterior_of
from ..warnings import ConvergenceWarning, LackOfFitWarning, LocalMinimumWarning, SetupWarning
from .carrying import joint_like, run_for
from .forecast import Forecaster
from .transfer import transfer_doubts

_DRAWS, _DRAWS_OF_LAWS = 50, 200
_NO_FREE_TERM = (
    "The band leaves out the {:.0%} chance that no law is right, because each experiment has its "
    "own s. Give them one Discrepancy."
)


def simulate(
    posterior: Any,
    data: Any,
    *,
    draws: int | None = None,
    net: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> Posterior:
    """Solve the corrected equation under new conditions, once for each draw.

    It warns where the solution leaves the range of inputs on which the term was learned,
    where an s of the coordinates alone is put on another solution, and of draws that blow up.

    Parameters
    ----------
    posterior : Posterior, Law, Laws, CorrectedModel or Experiments
        Supplies the discrepancy, the functions and the parameters. `Laws` are drawn by their
        weights, and the free s by the weight of none of them if that is 5% or more, so that the
        band shows the doubt about the form.
    data : dde.data.PDE or dde.data.TimePDE
        Your equation as you wrote it, without the correction, with its new initial values,
        forcing or time span, and with collocation points if no spline applies. Unknowns are
        matched by name.
    draws : int, optional
        How many of the posterior's draws to solve for: 50, or 200 for the `Laws` of an ODE.
    net : dde.nn.NN, optional
        The network for the new solution. By default it is a spline where one applies, and else
        a net that is sized for the problem.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    """
    rng = np.random.default_rng(as_integer("seed", seed))
    data = corrected_copy(data, None, getattr(data, "unknowns", None), process_noise=False)
    if draws is None:
        draws = _DRAWS_OF_LAWS if isinstance(posterior, Laws) and data.geom.dim == 1 else _DRAWS
    draws = as_integer("draws", draws, 2)
    if not data.bcs and net is None:
        raise ValueError("`data` has no conditions; give it initial or boundary values.")
    if isinstance(posterior, Laws):
        sources = drawn_posteriors(posterior, draws, rng)
    else:
        own = posterior_of(posterior) if isinstance(posterior, Law) else posterior
        sources = [(as_posterior(own, seed, progress), draws)]
    first = joint_like(sampled_of(sources[0][0]), data)
    forecaster = Forecaster(data, net, first.component_count, rng)
    parts: list[tuple[Sampled, list[Any]]] = []
    failures, doubts, notes, remains = list[float](), [], [], None
    with progress_bar("simulate", draws, progress, "draw") as bar:
        for own, count in sources:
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
            forecast = forecaster(source, source.draws.values(chosen), forces, bar.update)
            # The laws share their data and their inputs, so the first is examined for them all.
            if forecast.groups and (not parts or _has_a_network(source)):
                new = forecast.groups[0][0]
                notes += transfer_doubts(source, new.space, new.draws.centre)
            for sampled, indices in forecast.groups:
                parts.append((sampled, [s.at(chosen[indices]) for s in sensors_in(own)]))
            failures, remains = failures + forecast.failures, remains or forecast.remains
            doubts += forecast.doubts + inherited_doubts(own.diagnostics)
            notes += of_kind(own.diagnostics.warnings, LackOfFitWarning, LocalMinimumWarning)
    solved = sum(len(sampled.draws) for sampled, _ in parts)
    doubts += _failure_doubts(failures, solved)
    warnings = tuple(dict.fromkeys([*doubts, *notes]))
    diagnostics = Diagnostics("simulate", solved or 1, not doubts, warnings, failed=len(failures))
    found = [Posterior(sampled, diagnostics, sensors=own) for sampled, own in parts]
    if len(found) > 1:
        return announced(Pooled(found, diagnostics))
    assert found or remains is not None
    return announced(found[0] if found else Posterior(remains, diagnostics))  # type: ignore[arg-type]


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
