"""`Experiments`: several models, fitted as one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import _archive
from .._backend import dde
from .._deadline import limited_to
from .._messages import without_numpy_warnings
from ..backend.readings import fingerprints
from ..discretization.unknowns import names_among
from ..estimation.summary import MAX_STEPS, FitReport, report_header, saved_report
from ..problem.forms import Correction
from . import snapshot
from .corrected import CorrectedModel
from .fitted import Fitted, fit_and_report, fitter_of
from .integrated import require_same, unpacked
from .stack_fitter import StackFitter

_INTEGRATED = "fit of experiments by an integrator"


class Experiments(Fitted, Mapping[str, CorrectedModel]):
    """Runs with their own conditions, inputs and time spans. It goes wherever a model goes.

    A `Parameter`, `dde.Variable`, `Function`, `Discrepancy` or `Noise` object that several runs
    use is shared; the default s is each one's own. Distinct unknowns with one name are reported
    with the name of their run, as "low/V". `experiments["low"]` is that run's model, which
    predicts its part of the common fit, and so does `posterior["low"]`.

    Parameters
    ----------
    models : dict of CorrectedModel
        The runs by name. Each needs its own net or `Spline`.

    Attributes
    ----------
    report : FitReport or None
        The outcome of the latest `fit`. Its terms are named as "low/Observations 0".
    """

    def __init__(self, models: Mapping[Any, CorrectedModel]) -> None:
        if not isinstance(models, Mapping):
            raise TypeError(
                f"`models` is {type(models).__name__}; expected a dict from names to models."
            )
        self._models = {str(name): model for name, model in models.items()}
        if not models or len(self._models) < len(models) or "" in self._models:
            raise ValueError("`models` must hold one model or more, each with a name of its own.")
        for name, model in self._models.items():
            if not isinstance(model, Fitted) or isinstance(model, Experiments):
                raise TypeError(
                    f"`models` holds {type(model).__name__} under {name!r}; expected a "
                    "CorrectedModel. For a dde.Model, call correct(model) first."
                )
        _require_apart(self._models)
        _require_plain_sharing(self._models)
        self._fitter = StackFitter({name: fitter_of(m) for name, m in self._models.items()})
        _require_integrable(self)

    @without_numpy_warnings
    def fit(
        self,
        seed: int = 0,
        *,
        max_steps: int = MAX_STEPS,
        tolerance: float | None = None,
        warm_start: bool = False,
        refine: bool = True,
        time_limit: float | None = None,
        progress: bool = True,
        callbacks: Sequence[Any] | None = None,
    ) -> FitReport:
        """Fit all runs together. The arguments are those of `CorrectedModel.fit`.

        With `refine`, the integrator or splines take the nets' place if they apply to every run.
        """
        if not refine and (names := _varying(self)):
            raise NotImplementedError(f"{names} vary, which no net can fit. Leave `refine` True.")
        with limited_to(time_limit):
            return fit_and_report(
                self, seed, max_steps, tolerance, warm_start, refine, progress, callbacks
            )

    @property
    def train_state(self) -> dde.model.TrainState | None:
        """What DeepXDE's callbacks read during `fit`."""
        return self._watched

    @property
    def report(self) -> FitReport | None:
        return self._fitter.report

    @property
    def parameters(self) -> dict[str, Any]:
        """The present value of each `Parameter` and `dde.Variable`, by name."""
        scripts = {run: fitter_of(model).script for run, model in self.items()}
        names = names_among({run: script.identities for run, script in scripts.items()})
        return {
            names[run][name]: parameter.numpy().tolist()
            for run, script in scripts.items()
            for name, parameter in script.parameters.items()
        }

    def predict(self, *_: Any, **__: Any) -> Any:
        """Refuse: each run has its own solution."""
        raise TypeError(
            f"Each run has its own solution: call experiments[{next(iter(self))!r}].predict."
        )

    def save(self, save_path: _archive.PathLike) -> str:
        """Save the latest fit under this name, with .npz added, and return the file's path."""
        if (solver := self._integrated(False)) and (solved := solver.adopted()):
            _archive.write(path := _with_suffix(save_path), _INTEGRATED, *solved.packed())
            return path
        if (fit := self._fitter.current()) is None or fit.report is None:
            raise RuntimeError("The experiments have no fit of their present state. Call `fit`.")
        path, arrays = _with_suffix(save_path), snapshot.pack(fit.space, fit.state.values, fit)
        _archive.write(path, "fit of experiments", {"report": report_header(fit.report)}, arrays)
        return path

    def restore(self, save_path: _archive.PathLike) -> None:
        """Load what `save` wrote, into experiments that were built by the same script."""
        path = save_path if Path(save_path).is_file() else _with_suffix(save_path)
        if _archive.kind_of(path) == _INTEGRATED:
            if (solver := self._fitter.integrated()) is None:
                raise ValueError(f"{path} comes from a different model, of initial value problems.")
            require_same(
                solved := unpacked(solver.statement, *_archive.read(path, _INTEGRATED)), path
            )
            return solver.adopt(solved)
        header, arrays = _archive.read(path, "fit of experiments")
        fit = snapshot.unpack(self._fitter.space(verify=True), arrays, path)
        self._fitter.adopt(replace(fit, report=saved_report(header["report"])))

    def __getitem__(self, name: Any) -> CorrectedModel:
        if str(name) not in self._models:
            raise KeyError(f"There is no experiment {name!r}; expected one of {list(self)}.")
        return self._models[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"Experiments({list(self)})"


def _varying(experiments: Experiments) -> list[str]:
    every = (
        unknown for m in experiments.values() for unknown in fitter_of(m).script.parameters.values()
    )
    names = dict.fromkeys(
        parameter.name for parameter in every if getattr(parameter, "varies", False)
    )
    return list(names) if len(experiments) > 1 else []


def _require_integrable(experiments: Experiments) -> None:
    if names := _varying(experiments):
        solver = fitter_of(experiments).integrated()
        if not (solver and (solver.statement.is_whole or solver.statement.has_default_terms)):
            raise NotImplementedError(
                f"{names} vary between the runs, which needs initial value problems with noisy "
                "measurements, and one Discrepancy for all or none. Else give each run a Parameter "
                "of its own, without `varies`."
            )


def _with_suffix(path: _archive.PathLike) -> str:
    return str(path).removesuffix(".npz") + ".npz"


def _require_apart(models: Mapping[str, CorrectedModel]) -> None:
    """Refuse runs that have one net, or that a loop has given the same values by accident."""
    nets: dict[int, str] = {}
    last = fitter_of(list(models.values())[-1])
    for name, model in models.items():
        fitter = fitter_of(model)
        holder = id(model.net if fitter.script.net.trainable_variables else model)
        if nets.setdefault(holder, name) != name:
            raise ValueError(
                f"The experiments {nets[holder]!r} and {name!r} have one net; give each its own."
            )
        if fitter.script.pinned != last.script.pinned:
            raise ValueError(
                f"The experiment {name!r} differs from the last in `orthogonal`, which holds the "
                "parameters of all. Give every one a Discrepancy(orthogonal=True), or none."
            )
        pairs = zip(fitter.stated, fingerprints(fitter.script))
        if any(
            then != now and now in last.stated and then not in last.stated for then, now in pairs
        ):
            raise ValueError(
                f"A function of the experiment {name!r} uses a variable that has changed since its "
                "model was made, as a loop's variable does, so it now has the last run's value. "
                "Build each model inside a function, or bind the value with functools.partial."
            )


def _require_plain_sharing(models: Mapping[str, CorrectedModel]) -> None:
    """Refuse a network that two discrepancies have, and a discrepancy with two names."""
    first: dict[int, tuple[str, Correction[Any]]] = {}
    for name, model in models.items():
        for correction in fitter_of(model).script.corrections:
            run, other = first.setdefault(id(correction.term), (name, correction))
            if other.origin is not correction.origin:
                raise ValueError(
                    f"The experiments {run!r} and {name!r} give one `net` to two Discrepancy "
                    "objects. To share the term, use one object; else give each its own net."
                )
            run, other = first.setdefault(id(correction.origin or correction), (name, correction))
            if other.name != correction.name:
                raise ValueError(
                    f"One Discrepancy is called {other.name!r} in the experiment {run!r} and "
                    f"{correction.name!r} in {name!r}. Give it a `name`."
                )
