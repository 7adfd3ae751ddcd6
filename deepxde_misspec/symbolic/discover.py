"""From a posterior to ranked formulas."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._messages import Doubt, announce, progress_bar, without_numpy_warnings
from ..lack_of_fit.outcome import LEVEL
from ..model.ode import ODE
from ..posterior.base import Posterior
from ..posterior.diagnostics import inherited_doubts
from ..posterior.methods import with_a_term
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.arguments import as_integer, as_operator
from ..problem.discrepancy import as_inputs
from ..problem.forms import Inputs
from ..readers.text_statement import TextStatement
from ..warnings import ConvergenceWarning, LackOfFitWarning, SetupWarning
from . import integrated
from .engines.pysr_engine import with_one_julia
from .formulas.formula import Formula
from .law import Law
from .laws import Laws
from .outcome import Outcome
from .ranking import Ranking
from .refit import Refitter
from .search.fitting import FormulaFit
from .search.forms import as_forms, fitted
from .search.search import TIME_LIMIT, Search, check_options, fit_curve
from .search.shortlist import same_family
from .search.target import SearchTarget
from .subject import Subject

_WEIGHED = 80  # formulas for each term
# The weights of "none of these" from which the search goes on, and from which it warns.
_SEARCH_ON, _UNEXPLAINED = 0.3, 0.8


@dataclass(frozen=True)
class Options:
    """The checked arguments of `discover` that say what to search for, and how."""

    inputs: Inputs | None = None
    replace: Callable[..., Any] | None = None
    forms: Any = None
    target: Any = None
    equation: int | None = None
    operators: Sequence[str] | None = None
    engine: str | None = None
    time_limit: float = TIME_LIMIT
    candidates: int = 10
    edges: bool = False
    accept: Callable[[Law], bool] | None = None


@without_numpy_warnings
def discover(
    posterior: Posterior,
    inputs: Inputs | None = None,
    replace: Callable[..., Any] | None = None,
    seed: int = 0,
    *,
    forms: Any = None,
    target: Any = None,
    equation: int | None = None,
    operators: Sequence[str] | None = None,
    engine: str | None = None,
    time_limit: float = TIME_LIMIT,
    candidates: int = 10,
    edges: bool = False,
    accept: Callable[[Law], bool] | None = None,
    progress: bool = True,
) -> Laws:
    """Formulas for the discrepancy or a `Function`, each with the chance that it is right.

    Candidates come from a search on the posterior, where the data reach. Those that can matter take
    the network's place in the equation, and their constants are refitted to the raw observations.
    Where several equations lack a term, their laws are fitted and weighed together.

    Parameters
    ----------
    posterior : Posterior, CorrectedModel, Experiments or ODE
        For a model, its `laplace` posterior is used. One from `ode` gets an "auto" term.
    inputs : callable, optional
        `inputs(x, y)` gives a dict of named columns for the formula to use. By default the
        discrepancy's own. For a Function it only names the arguments. For a model from `ode` it is
        a list of names, or a dict from new names to text; `replace` is text too.
    replace : callable, optional
        `replace(x, y)` gives the doubted term as it stands in the residual, sign included. The
        formulas are then for that term plus s, and take its place.
    seed : int
        The same seed gives the same laws, unless `time_limit` is reached.
    forms : sequence of str or sympy.Expr, optional
        Your own hypotheses, such as "a*u/(b + u)", which are always refitted and ranked. Any name
        that is not an input is a constant, except pi. Text is parsed, never evaluated.
    target : str or Function, optional
        The discrepancy or Function to describe. By default every discrepancy, or else the Function.
    equation : int, optional
        Describe the correction of this equation alone.
    operators : sequence of str, optional
        A choice from + - * / sin cos exp log sqrt tanh abs. By default all.
    engine : "operon", "pysr" or "sums", optional
        By default Operon, or PySR where Operon is not installed. PySR is far slower, and starts
        Julia once for each call. Sums of simple terms are always searched; "sums" stops at them,
        as happens where neither engine runs.
    time_limit : float
        A cap on each search, in seconds: 60 by default. Refitting comes on top.
    candidates : int
        How many formulas to list for each term, besides 0, a constant and your `forms`.
    edges : bool
        Also fit a formula to each edge of the band, as the paper does.
    accept : callable, optional
        `accept(law)` says whether a law is possible, by its sign, a zero or monotony, say:
        `lambda law: law(u=0.0) == 0`. The others get no weight.
    progress : bool
        Show a progress bar.
    """
    check_options(operators, engine, time_limit)
    if accept is not None and not callable(accept):
        raise TypeError(
            f"`accept` is {accept!r}; expected a function of a law, such as lambda law: "
            "law(u=1.0) > 0."
        )
    seed, candidates = as_integer("seed", seed), as_integer("candidates", candidates, 1)
    stated = getattr(getattr(posterior, "solved", None), "statement", None)
    if not (isinstance(posterior, ODE) or isinstance(stated, TextStatement)):
        inputs, replace = as_inputs(inputs), as_operator("replace", replace, "lambda x, y: -4 * y")
        # As new objects they get new traces, which see what they close over now.
        inputs, replace = inputs and partial(inputs), replace and partial(replace)
    options = Options(
        inputs, replace, forms, target, equation, operators, engine, time_limit, candidates, edges,
        accept,
    )  # fmt: skip
    posterior = with_a_term(posterior, seed, progress)
    with progress_bar("discover", None, progress, "refit") as bar:
        laws = laws_of(posterior, options, seed, bar.update)
    announce(laws.warnings)
    return laws


@with_one_julia
def laws_of(
    posterior: Posterior,
    options: Options,
    seed: int,
    on_refit: Callable[[], object],
    p_value: float | None = None,
) -> Laws:
    """The work of `discover`. The warnings are not announced.

    `p_value` is that of the equation as written, if the caller has tested it and reports that.
    """
    if posterior.diagnostics.method == "simulate":
        raise ValueError("`posterior` is a simulation; pass the posterior that it came from.")
    refitter, warnings = _refitter(posterior, options, seed)
    terms = refitter.subjects
    warnings += inherited_doubts(posterior.diagnostics, LackOfFitWarning)
    if options.edges and len({term.equation for term in terms}) < len(terms):
        raise ValueError("`edges` holds one pair for each equation; choose a term with `target=`.")
    stated = [as_forms(options.forms, tuple(term.columns)) for term in terms]

    settings: dict[str, Any] = {
        "operators": options.operators,
        "engine": options.engine,
        "time_limit": options.time_limit,
        "seed": seed,
    }
    ranking, searches = Ranking(refitter, options.candidates, on_refit), []
    for index, term in enumerate(terms):
        draws = term.band.draws[..., 0]
        target = SearchTarget(
            term.columns, draws, free=term.free, knowledge=term.knowledge, likely=term.likely
        )
        search = Search(target, **settings).run(thorough=False)
        if search.engine != "none":  # the engine that ran serves the other terms too
            settings["engine"] = search.engine
        searches.append(search)
        ranking.add(index, _candidates(search, stated[index]))
    _settle(ranking, options)
    # "None of these" is weighed only for a term of an equation, so any other is searched on.
    unsure = [
        index
        for index, (term, weights) in enumerate(zip(terms, ranking.weights))
        if weights.unexplained > _SEARCH_ON or ranking.temperature > 1 or term.equation is None
    ]
    for index in unsure:
        if not searches[index].expired:
            ranking.add(index, _candidates(searches[index].run(thorough=True), stated[index]))
    if unsure:
        _settle(ranking, options)
    if not all(weights.order for weights in ranking.weights):
        raise ValueError(
            "`accept` refuses every formula that was found. It gets each law as it is added to the "
            "residual, which is the opposite sign to the right side; or state your own `forms`."
        )
    warnings += _doubts(ranking, stated, _unmended(ranking, seed, p_value))
    edges = {term.equation: _edges(term, settings) for term in terms if options.edges}
    outcome = Outcome(ranking, seed)
    outcome.again = partial(_again, options, seed)
    return Laws(outcome, options.candidates, searches[-1].engine, edges, tuple(warnings))


def _again(options: Options, seed: int, posterior: Posterior, **changes: Any) -> Laws:
    return laws_of(posterior, dataclasses.replace(options, **changes), seed, bool)


def _refitter(posterior: Posterior, options: Options, seed: int) -> tuple[Refitter, list[str]]:
    """For the terms that the user's arguments mean, with what to say of any that have no shape."""
    wanted = options.target, options.equation, options.inputs, options.replace
    if posterior._is_a_part:  # noqa: SLF001
        raise ValueError("`posterior` is one experiment's part. Pass the whole, with `target=`.")
    if isinstance(posterior, IntegratedPosterior):
        if found := integrated.refitter_of(posterior, *wanted):
            return found, []
        posterior = posterior.by_collocation(seed)
    from ..posterior.posterior import sampled_of
    from .traced.refit import TracedRefitter
    from .traced.subjects import subjects

    (source := sampled_of(posterior)).require_same_equation()
    terms, warnings = subjects(source, *wanted)
    return TracedRefitter(posterior, terms), warnings


def _settle(ranking: Ranking, options: Options) -> None:
    """Weigh the candidates, again and again while the user refuses some."""
    ranking.settle()
    while options.accept and _reject(Outcome(ranking, 0), options.accept, options.candidates):
        ranking.settle()


def _reject(outcome: Outcome, accept: Callable[[Law], bool], listed: int) -> bool:
    """Mark the candidates that the user refuses, and say whether there are new ones."""
    ranking, refused = outcome.ranking, False
    for subject, (weights, rejected) in enumerate(zip(ranking.weights, ranking.rejected)):
        # All are tried as they stand. Only those that are left to be listed are worth a refit.
        for refit, most in ((False, None), (True, listed)):
            for index in [i for i in weights.order if i not in rejected][:most]:
                with np.errstate(all="ignore"):
                    if not np.all(accept(Law(outcome, subject, index, refit))):
                        rejected.add(index)
                        refused = True
    return refused


def _unmended(ranking: Ranking, seed: int, known_p: float | None) -> str | None:
    """If the best law is none at all, though the test of `check` rejects that: the words for it.

    The term that the test sees then counts among "none of these".
    """
    if any(formula[best].template != 0 for formula, best in zip(ranking.formulas, ranking.best)):
        return None
    refit, p = ranking.refit(ranking.best), known_p
    of_equations = all(subject.equation is not None for subject in ranking.refitter.subjects)
    if refit and of_equations and (ranking.refitter.posterior.noise):
        p = ranking.refitter.p_value(refit, seed) if p is None else p
        if p is not None and p < LEVEL:
            _count_as_unexplained(ranking, p)
    if p is None or not p < LEVEL:
        return None
    figure = f" (p = {p:.2g})" * (known_p is None)
    return f"The data reject the equation{figure}, but no function of the inputs mends it."


def _count_as_unexplained(ranking: Ranking, p: float) -> None:
    # The most that a p-value can say against its hypothesis (Sellke, Bayarri and Berger 2001).
    odds = -1 / (np.exp(1) * p * np.log(p))
    for weights, zero in zip(ranking.weights, ranking.best):
        total = 1 + max(odds * weights.candidates[zero] - weights.unexplained, 0.0)
        weights.candidates = weights.candidates / total
        weights.unexplained = 1 - float(weights.candidates.sum())


def _candidates(search: Search, forms: list[Formula]) -> list[FormulaFit]:
    """The user's forms stand for any formula of the search that is the same."""
    stated = [found for form in forms if (found := fitted(form, search.target))]
    others = search.best(_WEIGHED)
    return stated + [new for new in others if not any(same_family(new, form) for form in stated)]


def _edges(term: Subject, settings: dict[str, Any]) -> tuple[Any, Any]:
    curves = (term.band.mean[:, 0] + sign * 2 * term.band.std[:, 0] for sign in (-1, 1))
    lower, upper = (fit_curve(term.columns, curve, **settings).expression() for curve in curves)
    return lower, upper


def _lack_of_fit(ranking: Ranking) -> str | None:
    """In what way no formula explains the data, if none does."""
    if ranking.temperature > 1:
        return (
            "No formula explains the data down to independent noise, so the laws are "
            f"approximations, with intervals widened {np.sqrt(ranking.temperature):.2g} times."
        )
    if max(weights.unexplained for weights in ranking.weights) > _UNEXPLAINED:
        return (
            "No formula explains the data as well as a free term, so the laws are "
            "approximations, not to be trusted beyond the data."
        )
    return None


def _doubts(ranking: Ranking, stated: list[list[Formula]], unmended: str | None) -> list[str]:
    doubts = []
    if cause := unmended or _lack_of_fit(ranking):
        remedy = (
            "A state or a delay may be missing, or other `inputs` or `operators` may do better."
        )
        doubts.append(Doubt.of(LackOfFitWarning, f"{cause} {remedy}"))
    if unsettled := ranking.unsettled():
        doubts.append(
            Doubt.of(
                ConvergenceWarning,
                f"The refit of {', '.join(map(str, unsettled))} did not converge, so its constants "
                "and its weight may be off. State the form in `forms`, with fewer constants.",
            )
        )
    for forms, formulas, weights in zip(stated, ranking.formulas, ranking.weights):
        ranked = {formulas[index].template for index in weights.order}
        doubts += [
            Doubt.of(
                SetupWarning,
                f"The form {form.template} is not finite on the data, or the equation has no "
                "solution with it, so it is not ranked. Check its roots, logarithms and poles.",
            )
            for form in forms
            if form.template not in ranked
        ]
    return doubts
