"""`laplace`, `ensemble` and `hmc` through the integrator. Their arguments are checked already."""

from collections.abc import Callable
from concurrent import futures
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import _archive
from ..._archive import Arrays, PathLike
from ..._messages import Doubt, progress_bar
from ...linalg.machine import blas_threads
from ...model.integrated import Integrated, Solved, require_same, unpacked
from ...warnings import ConvergenceWarning
from ..diagnostics import Diagnostics, mixing, mixing_doubts
from ..parallel.driver import States, drive, require_executor, saved_states, saver
from .draws import DRAWN, Draws
from .ensemble import Members
from .hmc import Chains, Settings
from .laplace import laplace_draws
from .posterior import IntegratedPosterior

CHECKPOINT = "checkpoint of an integrator"
_STATISTICS = ("acceptance_rate", "diverging", "step_size", "reached_max_treedepth")
_PROBES = 12  # times at which a term is diagnosed
_RESUME = "Only a run with a `checkpoint` can be resumed."


def laplace(solved: Solved, count: int, seed: int) -> IntegratedPosterior:
    diagnostics = Diagnostics("laplace", count, solved.report.converged, solved.report.warnings)
    return IntegratedPosterior(solved, laplace_draws(solved.fit, count, seed), diagnostics)


def ensemble(
    solver: Integrated,
    members: int,
    options: dict[str, Any],
    executor: futures.Executor | None,
    checkpoint: PathLike | None,
    progress: bool,
) -> IntegratedPosterior:
    job = _Job(solver, {"method": "ensemble", **options}, checkpoint, progress)
    worker = Members(job.solved.fit, options["seed"], options["iterations"])
    states = job.run(worker, members, 1, "member", executor)
    draws = _gathered(worker.pilot, states, slice(None), lambda state: state["values"])
    count, report, doubts = len(draws.values), job.solved.report, []
    if failed := len(states) - count:
        doubts.append(
            f"{failed} of {members} members did not converge and are left out, so the band may be "
            "too narrow. Raise `iterations`, or use `hmc`."
        )
    if len(states) < members:
        doubts.append(f"Interrupted with {count} of {members} members. {_RESUME}")
    if not count:
        raise RuntimeError(f"Every member of the ensemble failed. {doubts[0]}")
    warnings = (*report.warnings, *(Doubt.of(ConvergenceWarning, text) for text in doubts))
    converged = report.converged and not doubts
    diagnostics = Diagnostics("ensemble", count, converged, warnings, failed=failed)
    return IntegratedPosterior(job.solved, draws, diagnostics)


def hmc(
    solver: Integrated,
    count: int,
    chains: int,
    options: dict[str, Any],
    executor: futures.Executor | None,
    checkpoint: PathLike | None,
    progress: bool,
) -> IntegratedPosterior:
    settings = Settings(**{field.name: options[field.name] for field in fields(Settings)})
    job = _Job(solver, {"method": "hmc", **vars(settings)}, checkpoint, progress)
    fit, report, kept = (
        job.solved.fit,
        job.solved.report,
        slice(settings.warmup, settings.warmup + count),
    )
    worker = Chains(fit, settings)
    states = [s for s in job.run(worker, chains, kept.stop, "draw", executor) if len(s["z"][kept])]
    if not states:
        raise KeyboardInterrupt
    draws = _gathered(worker.pilot, states, kept, lambda s: fit.objective.transform(s["z"])[0])
    lengths = [len(state["z"][kept]) for state in states]
    statistics = {name: np.concatenate([s[name][kept] for s in states]) for name in _STATISTICS}
    statistics["chain"] = np.repeat(np.arange(len(states)), lengths)
    diagnostics = Diagnostics(
        settings.sampler,
        len(draws.values),
        False,
        acceptance=float(statistics["acceptance_rate"].mean()),
        step_size=float(statistics["step_size"].mean()),
        divergences=int(statistics["diverging"].sum()),
        chains=len(states),
        truncated=int(statistics["reached_max_treedepth"].sum()),
        trajectories=len(draws.values),
    )
    posterior = IntegratedPosterior(job.solved, draws, diagnostics, statistics)
    quantities = np.hstack([draws.values[:, fit.problem.free_places], draws.levels, draws.spreads])
    quantities = np.hstack([quantities, *posterior.terms_along_the_fit(_PROBES)])
    by_chain = np.split(quantities - quantities.mean(axis=0), np.cumsum(lengths)[:-1])
    r_hat, ess = mixing(np.array([chain[: min(lengths)] for chain in by_chain]))
    diagnostics = replace(diagnostics, r_hat=r_hat, ess=ess)
    doubts = mixing_doubts(diagnostics, min(s["acceptance_rate"][kept].mean() for s in states))
    if sum(lengths) < chains * count:
        text = f"Interrupted with {sum(lengths)} draws. {_RESUME}"
        doubts.append(Doubt.of(ConvergenceWarning, text))
    posterior.diagnostics = replace(
        diagnostics, converged=report.converged and not doubts, warnings=(*report.warnings, *doubts)
    )
    return posterior


def _gathered(
    pilot: Draws, states: list[Arrays], kept: slice, values_of: Callable[[Arrays], Any]
) -> Draws:
    values = np.concatenate([values_of(state)[kept] for state in states])
    joined = {n: np.concatenate([state[n][kept] for state in states]) for n in DRAWN[1:]}
    return replace(pilot, values=values, changes=values[:0], **joined)


class _Job:
    """The fit that some tasks start from, and their states: new, or those of a checkpoint."""

    def __init__(
        self, solver: Integrated, settings: dict[str, Any], path: PathLike | None, progress: bool
    ) -> None:
        self._settings, self._path, self._progress = settings, path, progress
        self._states: States = {}
        if path is not None and Path(path).exists():
            header, arrays = _archive.read(path, CHECKPOINT)
            solved = unpacked(solver.statement, header, arrays)
            require_same(solved, path)
            self._states = saved_states(path, header, arrays, settings)
            solver.resume(solved)
        else:
            solved = solver.fitted(settings["seed"], progress)
        # As a file has it, so that a resumed run has the very draws of an unbroken one.
        self.solved = unpacked(solver.statement, *solved.packed())

    def _fixed(self) -> tuple[dict[str, Any], Arrays]:
        header, arrays = self.solved.packed()
        return header | {"settings": self._settings}, arrays

    def run(
        self,
        advance: Callable[[int, Arrays], Arrays],
        tasks: int,
        units: int,
        unit: str,
        executor: futures.Executor | None,
    ) -> list[Arrays]:
        """The states once each task has done its units, or at Ctrl-C if there is no checkpoint."""
        require_executor(executor)
        with ExitStack() as stack:
            save = saver(self._path, CHECKPOINT, self._states, self._fixed)
            save()  # a path that cannot be written fails now, not after the work
            stack.callback(save, force=True)
            label = self._settings["method"]
            bar = stack.enter_context(progress_bar(label, tasks * units, self._progress, unit))
            stack.enter_context(blas_threads(1))
            # Most of a small step is Python's, so a second thread would only wait for the first.
            executor = executor or stack.enter_context(futures.ThreadPoolExecutor(1))
            try:
                drive(self._states, executor, advance, tasks, units, bar, save)
            except KeyboardInterrupt:
                if self._path is not None or not self._states:
                    raise
        return [self._states[task] for task in range(tasks) if task in self._states]
