"""Solve the corrected equation forward, under new conditions."""

from typing import Any

import numpy as np

from .._backend import native
from .._messages import without_numpy_warnings
from .._types import Net
from ..hypotheses.results import Hypotheses, Hypothesis, drawn_members, laws_behind
from ..posterior.base import Posterior, announced
from ..posterior.methods import as_posterior
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.arguments import as_integer
from ..symbolic.law import Law, posterior_of, search_of
from ..symbolic.laws import Laws, drawn_posteriors, free_posterior
from .integrated import simulation

_DRAWS = 200  # which leave five beyond each end of a 95% band
ONLY_INTEGRATED = (
    "A hypothesis forecasts only an initial value problem that gives all its initial values, and "
    "takes no `net`. For anything else, use the diagnosis's `laws`."
)


@without_numpy_warnings
def simulate(
    posterior: Any,
    data: Any = None,
    *,
    until: float | None = None,
    experiment: str | None = None,
    draws: int | None = None,
    net: Net = None,
    seed: int = 0,
    progress: bool = True,
) -> Posterior:
    """Solve the corrected equation under new conditions, once for each draw.

    It warns where the solution leaves the range of inputs on which the term was learned,
    where an s of the coordinates alone is put on another solution, of draws that blow up, and
    where a few draws make the mean.

    Parameters
    ----------
    posterior : Posterior, Hypotheses, Hypothesis, Law, Laws or a model
        Supplies the corrections and the parameters. `Hypotheses` are drawn by their probabilities;
        where one finds fault with a sensor, its output is what that sensor would read. `Laws` are
        drawn by their weights, and the free s by the weight of none of them if that is 5% or more,
        so that the band shows the doubt about the form. The free s does not extrapolate; `laws[0]`
        gives the first law alone.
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
        How many of the posterior's draws to solve for: 200, or 50 where each takes a spline or a
        net.
    net : dde.nn.NN, optional
        The network for the new solution. By default the integrator or a spline solves where
        one applies, and else a net that is sized for the problem.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    """
    rng = np.random.default_rng(as_integer("seed", seed))
    _check_arguments(posterior, data, until)
    data = native(data)
    draws = None if draws is None else as_integer("draws", draws, 2)
    if isinstance(posterior, Hypotheses | Hypothesis):
        if (laws := laws_behind(posterior)) is None:
            mixed = [
                (source.posterior, n) for source, n in drawn_members(posterior, draws or _DRAWS)
            ]
            if not isinstance(mixed[0][0], IntegratedPosterior):
                from . import traced

                return traced.of_hypotheses(posterior, data, until, draws, net, rng, progress)
            if net is None and (found := simulation(mixed, data, until, experiment)):
                return announced(found)
            raise ValueError(ONLY_INTEGRATED)
        posterior = laws
    source = (
        posterior if isinstance(posterior, Law | Laws) else as_posterior(posterior, seed, progress)
    )
    if isinstance(free := free_of(source), IntegratedPosterior):
        sources: Any = [
            (posterior_of(source) if isinstance(source, Law) else source, draws or _DRAWS)
        ]
        if isinstance(source, Laws):
            sources = drawn_posteriors(source, draws or _DRAWS, rng)
        ends_free = isinstance(source, Laws) and sources[-1][0] is free
        if net is None and (found := simulation(sources, data, until, experiment, ends_free)):
            return announced(found)
        source = by_collocation(source, seed)
    from . import traced

    return traced.simulation(source, data, until, experiment, draws, net, rng, progress)


def free_of(source: Law | Laws | Posterior) -> Posterior:
    """The posterior itself, or that on which the laws were sought."""
    if isinstance(source, Law | Laws):
        return free_posterior(source) if isinstance(source, Laws) else search_of(source).posterior
    return source


def by_collocation(source: Any, seed: int) -> Any:
    """The like of an integrator's result, for new conditions that only a spline or a net solves."""
    other = free_of(source).by_collocation(seed)  # type: ignore[attr-defined]
    if isinstance(source, Laws):
        return search_of(source[0]).again(other)
    if isinstance(source, Law):
        found = search_of(source).again(other, forms=[source.template] if source.template else None)
        return next((law for law in found if law.template == source.template), found[0])
    return other


def _check_arguments(posterior: Any, data: Any, until: float | None) -> None:
    if not (
        isinstance(posterior, Posterior | Law | Laws | Hypotheses | Hypothesis)
        or hasattr(posterior, "_integrated")
    ):
        raise TypeError(
            f"`posterior` is {type(posterior).__name__}; expected a model, a Posterior, what "
            "`discover` returns, or one law, such as laws[0]. Of a diagnosis, pass its hypotheses "
            "or its laws: simulate(diagnosis.laws, until=...)."
        )
    if isinstance(data, int):
        raise TypeError(
            f"`data` is {data}; expected a problem. Of a suggestion, give `.plans[{data}]`."
        )
    if data is None and until is None:
        raise TypeError("Give `data`, the problem to solve; or `until`, to go on from the record.")
