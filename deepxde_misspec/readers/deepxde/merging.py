"""One problem from the runs of one or several DeepXDE models."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Net
from ...backend.script import Script
from ...expression.graph import OPERATIONS, Node, apply, nodes_of, substituted
from ...linalg.arrays import Array
from ...problem.first_order import first_order
from ...problem.forms import Correction
from ...problem.likelihoods import NORMAL
from ...problem.pde import condition_name
from ...problem.perceptron import Perceptron
from ...problem.unknowns import Parameter, network_of, variable_of
from ...problem.value import (
    TIME,
    Log,
    Problem,
    Run,
    Sensor,
    State,
    Term,
    Unknown,
    derivative,
    logged,
    parameter,
)
from ..text import sensor_of, unknown_of
from .runs import NotIntegrable, RunReader, Stated
from .sources import with_sources


class Merger:
    """The runs share one set of equations. What differs between them becomes an input.

    One object is one unknown. If others have its name, that of its first run is put in front.
    """

    def __init__(self, stated: Mapping[str, Stated]) -> None:
        self.names, self.scripts = list(stated), [entry.script for entry in stated.values()]
        first = self.scripts[0]
        if any(_layout(script) != _layout(first) for script in self.scripts):
            raise NotIntegrable
        self._parameters: list[Unknown] = []
        self.called: list[dict[str, str]] = [{} for _ in stated]  # each run's names, by the whole's
        self.leaves = self._number_parameters(list(stated.values()))
        self.functions = {function.name: index for index, function in enumerate(first.functions)}
        self.readers = [
            RunReader(j, leaf, self.functions) for j, leaf in zip(self.scripts, self.leaves)
        ]
        if any(reader.orders != self.readers[0].orders for reader in self.readers):
            raise NotIntegrable
        self._signals = first.input_names(self.readers[0].readings.inputs) if first.signal else ()
        self._constants: dict[tuple[float, ...], Node] = {}
        self._merged: dict[tuple[Node, ...], Node] = {}
        self.is_whole = True
        self.sets: list[tuple[int, int]] = []  # the run and the place of each sensor

    def _number_parameters(self, stated: list[Stated]) -> list[dict[int, Node]]:
        """Parameters of one name, of which each run has its own, stand in one row."""
        owners: dict[int, list[tuple[int, str]]] = {}
        for run, script in enumerate(self.scripts):
            for name, own in script.parameters.items():
                if variable_of(own).shape.rank:
                    raise NotIntegrable
                owners.setdefault(id(own), []).append((run, name))
        uses = Counter(places[0][1] for places in owners.values())
        leaves, rows = [dict[int, Node]() for _ in stated], dict[Any, int]()
        for key, ((run, name), *_) in owners.items():
            every = [script.parameters.get(name) for script in self.scripts]
            alike = len({_limits(parameter) for parameter in every}) == 1 and None not in map(
                _limits, every
            )
            apart = (
                len(stated) > 1
                and alike
                and all(len(owners[id(parameter)]) == 1 for parameter in every)
            )
            whole = f"{self.names[run]}/{name}" if uses[name] > 1 else name
            if (row := name if apart else key) not in rows:
                rows[row], own = len(self._parameters), every[run]
                guess = float(stated[run].guesses[name][0])
                new = (
                    unknown_of(whole, own) if isinstance(own, Parameter) else Unknown(whole, guess)
                )
                if new.varies and len(stated) > 1 and len(owners[key]) < 2:
                    raise ValueError(
                        f"{name!r} varies, but only the experiment {self.names[run]!r} has that "
                        "Parameter; expected one object that the runs share. Make it outside the "
                        "function that builds a run."
                    )
                new = replace(new, varies=new.varies * (len(stated) > 1))
                if apart:
                    guesses = tuple(float(s.guesses[name][0]) for s in stated)
                    names = tuple(f"{label}/{name}" for label in self.names)
                    new = replace(new, name=name, per_run=True, guesses=guesses, names=names)
                self._parameters.append(new)
            for place, own_name in owners[key]:
                self.called[place][whole] = own_name
            # An operator may use another run's parameter, if that has a row to itself.
            for place in [run] if apart else range(len(stated)):
                leaves[place][id(variable_of(every[run]))] = parameter(rows[row])
        return leaves

    def problem(self) -> Problem:
        first, readers = self.scripts[0], self.readers
        times, starts = zip(*(reader.initial_values() for reader in readers))
        residuals = [
            self.merged(of_each_run)
            for of_each_run in zip(*(reader.residuals for reader in readers))
        ]
        every = iter(self._starts(starts))
        states = tuple(
            State(name, residual, tuple(next(every) for _ in range(order)))
            for name, residual, order in zip(first.outputs, residuals, readers[0].orders)
        )
        sensors, pools, measured = list[Sensor](), dict[int, int](), list[list[tuple[int, Any]]]()
        for run, reader in enumerate(readers):
            measured.append([])
            for place, observations in reader.measurements.items():
                label = condition_name(place, observations)
                whole = f"{self.names[run]}/{label}" if self.names[run] else label
                sensor = sensor_of(
                    whole,
                    reader.reading_of(observations),
                    observations.errors,
                    isinstance(observations.noise, str),
                )
                pool = observations.errors.shared and pools.setdefault(
                    id(observations.errors.shared), len(pools)
                )
                self.called[run][whole] = label
                measured[-1].append((len(sensors), observations))
                sensors.append(replace(sensor, pool=pool))
                self.sets.append((run, place))
        functions, discrepancies = self._functions(residuals, sensors), self._discrepancies()
        runs = tuple(map(self._run, range(len(readers)), times, measured))
        inputs = (*self._signals, *[""] * len(self._constants))
        problem = Problem(
            first.coordinates[0],
            states,
            tuple(self._parameters),
            inputs,
            tuple(sensors),
            runs,
            tuple(functions),
            first.forced_equations,
        )
        problem = with_sources(problem, [reader.sources for reader in readers])
        problem = replace(problem, terms=(*problem.terms, *discrepancies))
        _require_solvable(problem)
        return problem.with_varying_starts()

    def merged(self, nodes: Sequence[Node]) -> Node:
        """One expression that is each of these in its run."""
        if len(set(nodes := tuple(nodes))) == 1:
            return nodes[0]
        if nodes not in self._merged:
            self._merged[nodes] = self._merged_anew(nodes)
        return self._merged[nodes]

    def _merged_anew(self, nodes: tuple[Node, ...]) -> Node:
        first = nodes[0]
        if all(node.op == "constant" for node in nodes):
            return self._constant([node.data for node in nodes])
        if first.args and len({(n.op, n.data, len(n.args)) for n in nodes}) == 1:
            args = list(map(self.merged, zip(*(node.args for node in nodes))))
            return (
                apply(first.op, *args)
                if first.op in OPERATIONS
                else Node(first.op, args, first.data)
            )
        for other in list(dict.fromkeys(nodes))[1:]:
            first = apply("where", self._constant([node == other for node in nodes]), other, first)
        return first

    def _constant(self, values: Sequence[float]) -> Node:
        new = logged(len(self._signals) + len(self._constants))
        return self._constants.setdefault(tuple(map(float, values)), new)

    def _starts(self, given: Sequence[dict[Node, Node]]) -> list[Node]:
        """That of each variable. One that a run does not give is a parameter."""
        outputs, orders = self.scripts[0].outputs, self.readers[0].orders
        variables = [derivative(i, n) for i, order in enumerate(orders) for n in range(order)]
        free = [dict[Node, Node]() for _ in given]
        for x in variables:
            lacking = [run for run, held in enumerate(given) if x not in held]
            name = f"initial {outputs[x.data[0]]}" + "'" * x.data[1][0]
            for runs in [lacking] if len(lacking) == len(given) else [[run] for run in lacking]:
                label = name if runs == lacking else f"{self.names[runs[0]]}/{name}"
                self._parameters.append(
                    Unknown(label, per_run=len(runs) == len(given), hidden=True)
                )
                for run in runs:
                    free[run][x] = parameter(len(self._parameters) - 1)
        every = [
            substituted([known.get(x, x) for x in variables], replacements)
            for known, replacements in zip(given, free)
        ]
        return list(map(self.merged, zip(*every)))

    def _functions(self, residuals: list[Node], sensors: list[Any]) -> list[Term]:
        first, terms = self.scripts[0], []
        known = {TIME: first.coordinates[0]} | {
            derivative(i): n for i, n in enumerate(first.outputs)
        }
        calls = nodes_of([*residuals, *(sensor.reading for sensor in sensors)], "function")
        for index, function in enumerate(first.functions):
            call = next((node for node in calls if node.data == index), None)
            if call is None or not _is_default(network_of(function)):
                raise NotIntegrable
            labels = tuple(known.get(node, f"a{i}") for i, node in enumerate(call.args))
            bounds = function.lower, function.upper
            terms.append(Term(function.name, labels, bounds=bounds, guess=function.initial))
        return terms

    def _discrepancies(self) -> list[Term]:
        """None of them if one is a network, or is not shared. `check` needs only their inputs."""
        every, terms = [script.corrections for script in self.scripts], []
        if any(
            kind != "equation"
            for corrections in every
            for c in corrections
            for kind, _ in c.targets
        ):
            raise NotIntegrable
        shared = all(
            [c.origin for c in corrections] == [c.origin for c in every[0]] for corrections in every
        )
        shared &= len(every) == 1 or all(c.origin is not None for c in every[0])
        plain = all(_is_default(c.term) and not (c.penalty or c.orthogonal) for c in every[0])
        self.is_whole = shared and plain and sum(c.auto for c in every[0]) <= 1
        if not shared and any(
            not (c.of_coordinates or c.auto) for corrections in every for c in corrections
        ):
            raise NotIntegrable
        for index, correction in enumerate(every[0] if shared else ()):
            columns = [
                r.bound(r.readings.columns(corrections[index].inputs))
                for r, corrections in zip(self.readers, every)
            ]
            terms += _terms_of(
                correction, list(map(self.merged, zip(*columns))), len(self.readers[0].orders)
            )
        return terms

    def _run(self, run: int, start: float | None, sets: list[tuple[int, Any]]) -> Run:
        if not sets:
            raise NotIntegrable

        def column(of: Any) -> Array:
            return np.concatenate(
                [np.broadcast_to(of(i, measured), len(measured.points)) for i, measured in sets]
            )

        times = column(lambda _, measured: measured.points[:, 0]).astype(float)
        windows = column(
            lambda _, measured: (
                0.0 if getattr(measured, "window", None) is None else measured.window
            )
        )
        reader, first = self.readers[run], float(np.min(times - windows))
        slack = 1e-6 * (reader.high - reader.low)
        if (
            start is not None
            and first < start - slack
            or not times.max() > (first if start is None else start)
        ):
            raise NotIntegrable
        start = first if start is None else start
        found = Run(
            self.names[run],
            start,
            np.maximum(times, start),
            column(lambda index, _: index),
            column(lambda _, measured: measured.values.numpy()[:, 0]).astype(float),
            column(
                lambda _, measured: 1.0 if isinstance(measured.noise, str) else measured.noise
            ).astype(float),
            (
                *reader.logs,
                *(Log(np.zeros(1), np.array([constant[run]])) for constant in self._constants),
            ),
            windows if windows.any() else None,
            (reader.low, reader.high),
            column(lambda _, measured: measured.errors.rows),
        )
        return found.part(np.lexsort((found.values, found.sensors, found.times)))


def _layout(script: Script) -> Any:
    """What the runs of one problem must have in common."""
    signal = script.signal and (script.signal.names, script.signal.values.shape[1])
    return script.coordinates, script.outputs, signal, script.functions, script.forced_equations


def _limits(parameter: Any) -> tuple[float, float] | None:
    """None for what cannot share a row with others."""
    if parameter is None or getattr(parameter, "prior", None) is not None:
        return None
    return getattr(parameter, "lower", -np.inf), getattr(parameter, "upper", np.inf)


def _is_default(net: Net) -> bool:
    return isinstance(net, Perceptron) and net.is_default


def _terms_of(correction: Correction, arguments: list[Node], count: int) -> list[Term]:
    """One for each of its outputs."""
    equations = [index for _, index in correction.targets]
    term = Term(correction.name, correction.input_names, tuple(arguments), auto=correction.auto)
    if correction.factors:
        factors = dict(zip(equations, correction.factors))
        return [replace(term, shares=tuple(factors.get(i, 0.0) for i in range(count)))]
    if correction.auto:
        return [replace(term, among=tuple(equations))]
    return [
        replace(term, shares=tuple(float(i == equation) for i in range(count)))
        for equation in equations
    ]


def _require_solvable(problem: Problem) -> None:
    """The equations must give the highest derivatives, and the filter takes normal errors."""
    tops = {derivative(index, len(state.starts)) for index, state in enumerate(problem.states)}
    inputs = [
        x for index in range(len(problem.terms)) for call in problem.calls(index) for x in call.args
    ]
    if any(
        node in tops or node.data[1][0] > len(problem.states[node.data[0]].starts)
        for node in nodes_of(inputs, "jet")
    ):
        raise NotIntegrable
    unusual = any(sensor.likelihood is not NORMAL for sensor in problem.sensors)
    if problem.forced and (unusual or any(run.windows is not None for run in problem.runs)):
        raise NotIntegrable
    try:
        first_order(problem.corrected)
    except ValueError:
        raise NotIntegrable from None
