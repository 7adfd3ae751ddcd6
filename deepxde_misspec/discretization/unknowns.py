"""The unknowns of several runs: which are shared, and what each is called."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..backend.joint import SOLUTION, Joint


class Unknowns:
    """What a `Joint` tells of its unknowns, for several. `names` maps each run's own to these.

    One object is one unknown. If others have its name, that of its first run is put in front.
    """

    def __init__(self, joints: Mapping[str, Joint]) -> None:
        first: dict[Any, tuple[str, str]] = {}
        for run, joint in joints.items():
            for name, identity in _identities(run, joint):
                first.setdefault(identity, (run, name))
        uses = Counter(name for _, name in first.values())
        called = {key: f"{run}/{n}" if uses[n] > 1 else n for key, (run, n) in first.items()}
        self.names = {
            run: {SOLUTION: SOLUTION} | {name: called[key] for name, key in _identities(run, joint)}
            for run, joint in joints.items()
        }

        def gathered(part: Any) -> dict[str, Any]:
            found: dict[str, Any] = {}
            for run, joint in joints.items():
                for name, item in part(joint):
                    found.setdefault(self.names[run][name], item)
            return found

        self.terms = gathered(lambda joint: joint.terms.items())
        self.parameters = gathered(lambda joint: joint.parameters.items())
        self.parameter_variables = gathered(lambda joint: joint.parameter_variables.items())
        self.compared_parameters = list(gathered(lambda j: ((n, n) for n in j.compared_parameters)))
        corrections = gathered(lambda joint: ((c.name, c) for c in joint.corrections))
        self.corrections = tuple(replace(c, name=name) for name, c in corrections.items())
        functions = gathered(lambda joint: ((f.name, f) for f in joint.functions))
        self.functions = tuple(_renamed(function, name) for name, function in functions.items())
        self.pinned = any(joint.pinned for joint in joints.values())


def _identities(run: str, joint: Joint) -> Iterator[tuple[str, Any]]:
    for correction in joint.corrections:
        yield (
            correction.name,
            id(correction.origin) if correction.origin else (run, correction.name),
        )
    for name, unknown in (*((f.name, f) for f in joint.functions), *joint.parameters.items()):
        yield name, id(unknown)


def _renamed(function: Callable[..., Any], name: str) -> Any:
    twin = copy.copy(function)
    vars(twin)["name"] = name
    return twin
