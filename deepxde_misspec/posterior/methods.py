"""`laplace`, `ensemble`, `hmc` and `load`. They import TensorFlow only if it is needed."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from .. import _archive
from .._archive import PathLike
from .._messages import progress_bar, without_numpy_warnings
from ..estimation.shooting.learning import fit_all
from ..estimation.summary import MAX_STEPS
from ..model.integrated import Integrated, Solved, integrated
from ..model.ode import ODE
from ..problem.arguments import as_choice, as_fraction, as_integer, as_number
from ..problem.statement import candidates, open_term
from ..readers.text_statement import TextStatement
from .base import Posterior, announced
from .shooting import methods
from .shooting import posterior as shooting


@without_numpy_warnings
def laplace(model: Any, draws: int = 1000, seed: int = 0, *, progress: bool = True) -> Posterior:
    """The Gaussian posterior of the model linearised about its fit: the quick look.

    Parameters
    ----------
    model : CorrectedModel, Experiments or ODE
        It is fitted first if it needs it. A fitted model's weights are not changed.
    draws : int
        The number of draws.
    seed : int
        The same seed gives the same draws.
    progress : bool
        Show a progress bar while fitting.
    """
    draws, seed = as_integer("draws", draws, 2), as_integer("seed", seed)
    if solver := integrated(model):
        return announced(methods.laplace(solver.fitted(seed, progress), draws, seed))
    from .gaussian.laplace import collocation_posterior

    return collocation_posterior(model, draws, seed, progress)


@without_numpy_warnings
def ensemble(
    model: Any,
    members: int = 20,
    seed: int = 0,
    *,
    optimizer: str = "lm",
    iterations: int | None = None,
    learning_rate: float = 1e-3,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """Independent fits, whose spread is the uncertainty.

    On exact data each member starts its networks from its own random weights. Otherwise each fits
    its own perturbation of the data and of the prior, which makes it close to a draw from the
    posterior. A member that fails is started again, twice at most, and then left out with a
    warning.

    Parameters
    ----------
    model : CorrectedModel or Experiments, or a function that builds one
        It is fitted first if it needs it. A fitted model's weights are not changed.
    members : int
        The number of fits.
    seed : int
        The same seed gives the same members.
    optimizer : "lm" or "adam"
        Levenberg-Marquardt, or the paper's recipe: Adam on the unweighted mean squared errors
        from Glorot weights, which overfits noisy data.
    iterations : int, optional
        The limit on each member's steps: by default 600, and for Adam 100,000.
    learning_rate : float
        For Adam.
    executor : concurrent.futures.Executor, optional
        Runs the members. For other processes `model` must be a function. By default they share
        this machine's cores.
    checkpoint : path, optional
        A file that keeps the finished members. The same call resumes from it. Without one,
        Ctrl-C returns the members that are finished.
    progress : bool
        Show a progress bar.
    """
    members = as_integer("members", members, 2)
    if iterations is None:
        iterations = 100_000 if optimizer == "adam" else MAX_STEPS
    options = {
        "seed": as_integer("seed", seed),
        "optimizer": as_choice("optimizer", optimizer, ("lm", "adam")),
        "iterations": as_integer("iterations", iterations, 1),
        "learning_rate": as_number("learning_rate", learning_rate, positive=True),
    }
    model, solver = _solver_of(model, "optimizer='adam'" * (optimizer != "lm"), checkpoint)
    if solver:
        return announced(methods.ensemble(solver, members, options, executor, checkpoint, progress))
    from .gaussian.ensemble import fitted_members

    return fitted_members(model, members, options, executor, checkpoint, progress)


@without_numpy_warnings
def hmc(
    model: Any,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    *,
    warmup: int = 200,
    sampler: str = "hmc",
    prior: str = "scaled",
    leapfrog_steps: int | None = None,
    target_acceptance: float = 0.9,
    xla: bool = True,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the solution, the discrepancy, the unknowns and any unknown noise together.

    The paper's settings are `prior="standard", leapfrog_steps=50, target_acceptance=0.6,
    chains=1`. Where a spline would be slow to sample, your net may be sampled in its place, with a
    network for s.

    Parameters
    ----------
    model : CorrectedModel or Experiments, or a function that builds one
        It is fitted first if it needs it. A fitted model's weights are not changed.
    draws : int
        The draws that each chain keeps.
    chains : int
        The number of chains. Each starts from its own fit to a perturbed posterior.
    seed : int
        The same seed gives the same draws.
    warmup : int
        The transitions in which each chain tunes its step size. They are not kept.
    sampler : "hmc" or "nuts"
        Trajectories of a random length, or the No-U-Turn sampler.
    prior : "scaled" or "standard"
        The prior that `fit` chose from the data, or a standard normal on every weight.
    leapfrog_steps : int, optional
        A fixed number of steps for each trajectory. By default it follows the step size.
    target_acceptance : float
        What the step size is tuned for. Raise it if trajectories diverge.
    xla : bool
        Compile the sampler, where XLA can.
    executor : concurrent.futures.Executor, optional
        Runs the chains. For other processes `model` must be a function. By default they share
        this machine's cores.
    checkpoint : path, optional
        A file that keeps the draws so far. The same call resumes from it, and one with more
        `draws` extends it. Without one, Ctrl-C returns the draws that are finished.
    progress : bool
        Show a progress bar.
    """
    draws, chains = as_integer("draws", draws, 4), as_integer("chains", chains, 1)
    if leapfrog_steps is not None:
        leapfrog_steps = as_integer("leapfrog_steps", leapfrog_steps, 1)
        if sampler == "nuts":
            raise ValueError("NUTS chooses its own `leapfrog_steps`; leave that argument out.")
    warmup = as_integer("warmup", warmup)
    options = {
        "seed": as_integer("seed", seed),
        "warmup": warmup,
        "sampler": as_choice("sampler", sampler, ("hmc", "nuts")),
        "prior": as_choice("prior", prior, ("scaled", "standard")),
        "leapfrog_steps": leapfrog_steps,
        "target_acceptance": as_fraction("target_acceptance", target_acceptance),
        "xla": bool(xla),
    }
    model, solver = _solver_of(model, "prior='standard'" * (prior != "scaled"), checkpoint)
    if solver:
        return announced(
            methods.hmc(solver, draws, chains, options, executor, checkpoint, progress)
        )
    from .hmc.sampler import sampled_chains

    return sampled_chains(model, draws, chains, options, executor, checkpoint, progress)


def _solver_of(
    model: Any, of_nets: str, checkpoint: PathLike | None
) -> tuple[Any, Integrated | None]:
    """The model, and its solver if that is the integrator. `of_nets` is an option that needs nets.

    A function that builds the model is called once, and then stands for it where it must.
    """
    built = model() if callable(model) and not hasattr(model, "predict") else model
    if isinstance(built, ODE) and of_nets:
        raise NotImplementedError(
            f"{of_nets} works on a net's weights, and a model from `ode` has none. Leave it out."
        )
    kind = _archive.kind_of(checkpoint) if checkpoint is not None else None
    if of_nets or (kind == "checkpoint" and not isinstance(built, ODE)):  # begun by another solver
        return (built, model), None
    return (built, model), integrated(built, anew=kind == methods.CHECKPOINT)


def loaded_posterior(path: PathLike, model: Any) -> Posterior:
    if isinstance(model, ODE) or _archive.kind_of(path) == shooting.KIND:
        return shooting.loaded(path, integrated(model, anew=True))
    from .posterior import loaded

    return loaded(path, model)


def as_posterior(given: Any, seed: int, progress: bool) -> Posterior:
    """The user's argument if it is a posterior, or else their model's quickest one."""
    if isinstance(given, Posterior):
        return given
    if not hasattr(given, "_integrated"):
        raise TypeError(
            f"`posterior` is {type(given).__name__}; expected a CorrectedModel, what `ensemble`, "
            "`hmc` or `laplace` returns, or for `simulate` one law, such as laws[0]."
        )
    return laplace(given, seed=seed, progress=progress)


def with_a_term(given: Any, seed: int, progress: bool) -> Posterior:
    """As `as_posterior`. A model from text has no term to show or to describe, and gets one."""
    solved = given.solved if isinstance(given, shooting.IntegratedPosterior) else None
    solver = integrated(given) if isinstance(given, ODE) else None
    statement = solved.statement if solved else solver and solver.statement
    if not isinstance(statement, TextStatement) or (
        solved and (solved.fit.problem.terms or given.run is not None)
    ):
        return as_posterior(given, seed, progress)
    problem = statement.problem
    problem = replace(problem, terms=(open_term(problem, candidates(problem)),))
    with progress_bar("fit", None, progress) as bar:
        fit = fit_all(problem, seed, on_step=lambda *_: bar.update())
    return announced(methods.laplace(Solved(statement, fit), 1000, seed))
