"""`compare`: the user's own models of the same data."""

from collections.abc import Mapping
from concurrent import futures
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._deadline import limited_to
from .._messages import Doubt, announce, kind_of, progress_bar, without_numpy_warnings
from ..estimation.shooting.learning import fit_all
from ..estimation.shooting.terms import Trial
from ..model.integrated import integrated
from ..posterior.parallel.driver import require_executor
from ..problem.arguments import as_integer
from ..problem.statement import Statement
from ..problem.value import Problem
from ..warnings import ConvergenceWarning, LackOfFitWarning
from .evidence import Weighed, drawn_in, weighed
from .refits import results_of
from .results import Hypotheses, Hypothesis, source_of
from .search import default_sizes
from .sources import Fitted, Summary
from .table import excess_of, tempered


@without_numpy_warnings
def compare(
    models: Mapping[str, Any],
    seed: int = 0,
    *,
    time_limit: float | None = None,
    executor: futures.Executor | None = None,
    progress: bool = True,
) -> Hypotheses:
    """Weigh your own models of the same measurements by their marginal likelihoods.

    All are equally likely beforehand. A parameter without a prior gets a wide one from the data's
    scales, so neither units nor guesses matter. The models are not changed.

    Parameters
    ----------
    models : dict
        By name, initial value problems with noisy measurements, from `ode` or from DeepXDE.
    seed : int
        The same seed gives the same result.
    time_limit : float, optional
        Seconds. The result's `untried` names the models for which they did not suffice.
    executor : concurrent.futures.Executor, optional
        Spreads the fits over its workers, with the same result.
    progress : bool
        Show a progress bar.
    """
    seed, statements = as_integer("seed", seed), _statements(models)
    require_executor(executor)
    with limited_to(time_limit), progress_bar("compare", len(models), progress, "model") as bar:
        jobs = (partial(_weighed, statement.problem, seed) for statement in statements.values())
        results = dict(zip(statements, results_of(jobs, executor, bar.update)))
    if not (found := {name: result for name, result in results.items() if result}):
        raise FloatingPointError(
            "No model could be fitted. Fit each by itself to see why, or raise `time_limit`."
        )
    excess = excess_of([result.trial for result in found.values()])
    totals = [special.logsumexp([tempered(a, excess) for a in w.accounts]) for w in found.values()]
    members = []
    for (name, fitted), total, chance in zip(found.items(), totals, special.softmax(totals)):
        account = max(fitted.accounts, key=lambda account: account.evidence)
        kinds = ("unknown",) * (account is fitted.unexplained)
        summary = Summary(kinds, (str(name),), str(name), float(chance), float(total))
        source = Fitted(statements[name], account, seed, excess, models[name])
        members.append(Hypothesis(summary, source))
    hypotheses = Hypotheses(members, [str(name) for name in results if name not in found])
    announce(_doubts(hypotheses))
    return hypotheses


def _weighed(problem: Problem, seed: int) -> Weighed:
    fit = fit_all(problem, seed)
    trial, sizes = Trial.of(fit), default_sizes(problem)
    trials = filter(None, [trial, None if problem.terms else drawn_in(trial, sizes)])
    found = (weighed(each, sizes) for each in trials)
    return max(found, key=lambda each: each.evidence)


def _doubts(hypotheses: Hypotheses) -> list[str]:
    first = hypotheses[0]
    doubts = [
        Doubt.of(kind_of(doubt), f"Of {first.description!r}: {doubt}")
        for doubt in source_of(first).posterior.diagnostics.warnings
    ]
    if first.kinds:
        text = (
            f"Even {first.description!r} leaves a misfit that is slow, or as large as the signal, "
            "so probably no model is right. Run `diagnose` on it."
        )
        doubts.append(Doubt.of(LackOfFitWarning, text))
    if hypotheses.untried:
        text = (
            f"{list(hypotheses.untried)} could not be fitted, and are left out. Give other "
            "guesses, or raise `time_limit`."
        )
        doubts.append(Doubt.of(ConvergenceWarning, text))
    return doubts


def _statements(models: Any) -> dict[Any, Statement]:
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError(
            f"`models` is {type(models).__name__}; expected a dict of two models or more, such as "
            "{'one pool': first, 'two pools': second}."
        )
    found: dict[Any, Statement] = {}
    for name, model in models.items():
        if not hasattr(model, "_integrated"):
            raise TypeError(f"`models[{name!r}]` is {type(model).__name__}; expected a model.")
        if (solver := integrated(model, anew=True)) is None:
            raise NotImplementedError(
                f"`models[{name!r}]` is no initial value problem with noisy measurements that the "
                "integrator solves. To weigh forms of a term, use `discover(model, forms=...)`."
            )
        found[name], first = solver.statement, next(iter(models))
        ours, theirs = (np.sort(found[key].problem.stacked("values")) for key in (name, first))
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-5, 0):
            raise ValueError(
                f"`models[{name!r}]` has other measurements than `models[{first!r}]`; expected the "
                "same values in the same units, since only then can likelihoods be compared."
            )
    return found
