"""The file of one model: its weights, its latest fit and its report."""

from dataclasses import replace
from glob import escape
from pathlib import Path
from typing import Any

from .. import _archive
from .._messages import warn
from ..discretization.collocation.bases import bases_of
from ..estimation.summary import report_header, saved_report
from ..warnings import SetupWarning
from . import snapshot
from .fitter import Fitter
from .solver import Held, restored_run

KERAS = ".weights.h5"


def save(fitter: Fitter, path: str) -> None:
    present, fit = fitter.space(), fitter.current()
    if held := fitter.held():
        return _save_held(held, snapshot.pack(present, present.layout.read(), None), path)
    solution = fitter.solution() if fit or fitter.latest else None
    # A refined solution outlasts its fit, as when the points are drawn anew.
    space, values = solution or (fit.space if fit else present, present.layout.read())
    arrays = snapshot.pack(space, values, fitter.latest if solution else fit, present.layout.read())
    header = {"report": report_header(fitter.report), "current": fit is not None}
    _archive.write(path, "model", header, arrays)


def _save_held(held: Held, weights: _archive.Arrays, path: str) -> None:
    solution, arrays = held.solved.packed()
    header = {"report": solution["report"], "integrated": solution, "run": held.run}
    _archive.write(path, "model", header, weights | _archive.nested("integrated", arrays))


def restore(fitter: Fitter, path: Path) -> None:
    header, arrays = _archive.read(path, "model")
    home = fitter.space(verify=True)
    space, difference = snapshot.saved_space(home, arrays, path)
    fitter.assign(*snapshot.own_values(home, space, arrays))
    if space is not None:
        space, difference = snapshot.as_saved(space, arrays)
    solver, solved = fitter.integrated() if "integrated" in header else None, None
    if "integrated" in header and not difference:
        found = solver and restored_run(solver, header, _archive.under("integrated", arrays))
        solved, difference = found or (None, "it is an initial value problem")
    if difference:
        warn(
            f"{path} comes from a different model: {difference}. Its weights are "
            "restored as a starting point; train again, or call fit(warm_start=True).",
            SetupWarning,
        )
    summary = saved_report(header["report"]) if header["report"] and not difference else None
    if space is not None and "fit/z" in arrays:
        fit = replace(snapshot.saved_fit(fitter.space(), space, arrays), report=summary)
        # Beside a Spline, the file has no weights for the networks that follow its bases.
        take = fitter.adopt if bases_of(space) and "net/values" not in arrays else fitter.hold
        take(fit, current=not difference and header.get("current", True))
    fitter.report = summary
    if solver and solved and not difference:
        solver.adopt(solved, nearest=False)


def located(name: Any) -> Path:
    """The file that `save` wrote where DeepXDE would have written this one, if it is newer."""
    path = Path(name)
    ours = path.with_name(path.name.removesuffix(KERAS) + ".npz")
    newer = ours.exists() and (not path.exists() or ours.stat().st_mtime >= path.stat().st_mtime)
    if newer and (path.name.endswith(KERAS) or not path.exists()):
        return ours
    if not path.exists() and (saved := sorted(path.parent.glob(f"{escape(path.name)}-*.npz"))):
        raise FileNotFoundError(
            f"`save_path` is {path}, which does not exist. `save` adds the iteration to the "
            f"name and returns the result: pass one such as {saved[-1]}."
        )
    return path
