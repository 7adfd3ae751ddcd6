"""The unknowns of several runs: which are shared, and what each is called."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..problem.formulation import SOLUTION, Unknowns
from .code import Code


def names_among(runs: Mapping[str, Iterable[tuple[str, Any]]]) -> dict[str, dict[str, str]]:
    """For each run, what its unknowns are called among all. Each has its identity, or None.

    If other unknowns have the name of one, that of its first run is put in front.
    """
    listed = {run: [(name, key or (run, name)) for name, key in own] for run, own in runs.items()}
    first: dict[Any, tuple[str, str]] = {}
    for run, unknowns in listed.items():
        for name, identity in unknowns:
            first.setdefault(identity, (run, name))
    uses = Counter(name for _, name in first.values())
    called = {key: f"{run}/{n}" if uses[n] > 1 else n for key, (run, n) in first.items()}
    return {run: {name: called[key] for name, key in found} for run, found in listed.items()}


def merged(codes: Mapping[str, Code]) -> tuple[Unknowns, dict[str, dict[str, str]]]:
    """Those of all runs, and what each run's own are called among them."""
    runs = {run: code.problem for run, code in codes.items()}
    names = names_among({run: code.identities() for run, code in codes.items()})

    def gathered(rows: Callable[[Unknowns], Iterable[Any]]) -> tuple[Any, ...]:
        found: dict[str, Any] = {}
        for run, unknowns in runs.items():
            for row in rows(unknowns):
                found.setdefault(names[run][row.name], row)
        return tuple(replace(row, name=name) for name, row in found.items())

    compared = {names[run][name] for run, own in runs.items() for name in own.compared_parameters}
    whole = Unknowns(
        gathered(lambda own: own.corrections),
        gathered(lambda own: own.functions),
        tuple(replace(c, compared=c.name in compared) for c in gathered(lambda own: own.constants)),
        any(own.pinned for own in runs.values()),
    )
    return whole, {run: {SOLUTION: SOLUTION} | own for run, own in names.items()}
