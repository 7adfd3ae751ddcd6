"""The problem that `diagnose` fits."""

from ..backend.assembly import assemble
from ..backend.script import Script
from ..problem.discrepancy import Discrepancy
from ..problem.observations import with_open_errors, without_copies
from ..problem.pde import corrected_copy

_AUTO = Discrepancy("auto")  # one object, so that the runs share the term


def opened(script: Script) -> Script:
    """A copy of the problem in which all is open that the user has not said."""
    data = script.data
    conditions = list(map(with_open_errors, data.bcs))
    stated = [discrepancy for discrepancy in data.discrepancies if not discrepancy.is_default]
    if any(entry.condition is not None for entry in stated):  # those know their condition itself
        named = [entry.condition for entry in stated]
        conditions = [
            old if any(old is c for c in named) else new for old, new in zip(data.bcs, conditions)
        ]
    terms = data.discrepancies if stated else None if script.functions else _AUTO
    copy = corrected_copy(data, terms, list(script.parameters.values()), conditions)
    return _without_copies(assemble(copy, script.net))


def _without_copies(script: Script) -> Script:
    """Rows that stand twice would pass for errors that are perfectly correlated."""
    kept = list(map(without_copies, script.data.bcs))
    return script.with_measurements(
        {
            index: condition
            for index, condition in enumerate(kept)
            if condition is not script.data.bcs[index]
        }
    )
