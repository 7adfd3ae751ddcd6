"""Put what a posterior has learned into a new problem."""

from dataclasses import replace

import numpy as np

from .._messages import Doubt
from .._types import PDEData, Tensor
from ..backend.code import script_of
from ..backend.layout import Layout
from ..backend.readings import Readings
from ..backend.script import Script
from ..discretization.base import Discretization
from ..discretization.layout import Order
from ..expression.graph import UNREAD
from ..linalg.arrays import Array
from ..networks.choice import space_of
from ..posterior.sampled import Sampled
from ..problem.bounds import bounded
from ..problem.formulation import SOLUTION
from ..problem.perceptron import Perceptron
from ..problem.unknowns import Function, network_of, on_tensor
from ..warnings import SetupWarning
from .continuing import EndValue, end_values


class _Learned(Perceptron):
    """A Function's network within its bounds, in the place of a namesake that may have others."""

    def __init__(self, function: Function) -> None:
        vars(self).update(vars(network_of(function)))
        self._function = function

    def __call__(self, inputs: Tensor, training: bool = False) -> Tensor:
        return bounded(self._function, self.call(inputs), on_tensor)


def script_like(whole: Sampled, data: PDEData) -> Script:
    """The problem of a run whose outputs suit the new equation. Runs may differ in them."""
    scripts = [script_of(run.space) for run in whole.runs]
    for script in sorted(scripts, key=lambda script: script.data.pde is not data.pde):
        if script.data.geom.dim == data.geom.dim and len(whole.runs) > 1:
            nodes = Readings(replace(script, data=data)).equation().nodes
            if len(nodes) == script.equation_count and UNREAD not in nodes:
                return script
    return scripts[0]


def run_for(whole: Sampled, new: Script) -> Sampled:
    """The run whose learned terms and unknowns the new problem is to get."""
    if len(whole.runs) == 1:
        return whole.runs[0]
    wanted = dict(new.parameters) | {function.name: function for function in new.functions}

    def objects(run: Sampled) -> set[int]:
        script = script_of(run.space)
        return {id(u) for u in (*script.parameters.values(), *script.functions)}

    shared = [
        (
            run.space.problem.equation_count == new.equation_count,
            len(objects(run) & set(map(id, wanted.values()))),
        )
        for run in whole.runs
    ]
    runs = [run for run, count in zip(whole.runs, shared) if count == max(shared)]
    for name in (*wanted, *(c.name for run in runs for c in run.space.unknowns.corrections)):
        if len({run.run.owners.get(name) for run in runs}) > 1:
            raise ValueError(
                f"The experiments do not share {name!r}, so it is not clear whose to use. Choose "
                f"one, as in simulate(posterior[{runs[0].run.name!r}], data)."
            )
    return runs[0]


def forward_problem(source: Sampled, new: Script) -> tuple[Discretization, list[str]]:
    """The new problem with the learned terms attached and held, and what had to be left out."""
    old, data = script_of(source.space), new.data
    if (new.equation_count, data.geom.dim) != (old.equation_count, old.data.geom.dim):
        raise ValueError(
            f"`data` has {new.equation_count} equation(s) in {data.geom.dim} coordinate(s); "
            f"expected {old.equation_count} in {old.data.geom.dim}, as in the fitted model."
        )
    for name in (*new.parameters, *(function.name for function in new.functions)):
        if name not in (*old.parameters, *old.terms, *_ends(new)):
            raise ValueError(
                f"`data` has the unknown {name!r}, which was not learned. Fix its value."
            )
    corrections, doubts = [], []
    for correction in old.corrections:
        kind, index = correction.targets[0]
        if kind != "condition":
            corrections.append(correction)
        elif any(bc is old.data.bcs[index] for bc in data.bcs):
            target = ("condition", [id(bc) for bc in data.bcs].index(id(old.data.bcs[index])))
            corrections.append(replace(correction, targets=(target,)))
        else:
            doubts.append(
                Doubt.of(
                    SetupWarning,
                    f"The discrepancy {correction.name!r} is not applied, because its condition "
                    "is not among those of `data`. Pass the same condition object to apply it.",
                )
            )
    # The learned terms may close over the old objects, and the new equation over new ones.
    shadowed = {
        f"{n} (as learned)": p
        for n, p in old.parameters.items()
        if new.parameters.get(n, p) is not p
    }
    functions = {function.name: function for function in (*old.functions, *new.functions)}
    as_learned = {f.name: _Learned(f) for f in old.functions if functions[f.name] is not f}
    script: Script = replace(
        new,
        corrections=tuple(replace(c, penalty=0.0) for c in corrections),
        functions=tuple(functions.values()),
        parameters={**old.parameters, **new.parameters, **shadowed},
        stand_ins=as_learned | dict(old.stand_ins),
        outside_equation=new.outside_equation.union(
            functions.keys() - {f.name for f in new.functions}
        ),
    )
    layout = Layout(script, only_solution=True)
    if source.draws.linear:
        layout = layout.linearised(
            learned_values(source, source.draws.centre, layout, script), with_solution=False
        )
    space = space_of(layout)
    if space.unlearned() - source.space.unlearned():
        doubts.append(
            Doubt.of(
                SetupWarning,
                "`data` uses a trainable variable that was not learned, at its present value. "
                "Use the fitted model's own variable, or list the new one in a CorrectedPDE's "
                "`unknowns`.",
            )
        )
    return space, doubts


def learned_values(source: Sampled, values: Array, layout: Order, script: Script) -> Array:
    """A vector for the new layout that holds the learned terms, for each draw in `values`."""
    found = np.tile(layout.read(), (*values.shape[:-1], 1))
    if ends := _ends(script):
        states = end_values(source, list(ends.values()), np.atleast_2d(values))
        found[..., [layout.span(name).start for name in ends]] = (
            states if values.ndim > 1 else states[0]
        )
    for owner in {part.owner for part in layout.parts} - {SOLUTION, *ends}:
        learned = values[..., source.space.layout.span(owner.removesuffix(" (as learned)"))]
        if learned.shape != found[..., layout.span(owner)].shape:
            raise ValueError(f"{owner!r} of `data` differs in size from the one that was learned.")
        found[..., layout.span(owner)] = learned
    return found


def _ends(script: Script) -> dict[str, EndValue]:
    return {
        name: unknown
        for name, unknown in script.parameters.items()
        if isinstance(unknown, EndValue)
    }
