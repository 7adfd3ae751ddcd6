"""A formula in a spline's equation, added on arrays, so that one trace serves every formula.

The trace gives the residuals without the formula, and after them the formula's inputs.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from ..linalg.arrays import Array
from ..problem.discrepancy import Correction, as_column, input_columns
from .blocks import Batch
from .joint import Joint
from .layout import Layout
from .pointwise import Pointwise, Slopes


class Formulas:
    """The corrections of a layout whose terms can be evaluated `on_arrays`.

    `traced` is the layout without them and their `constants`, and `kept` are its values' indices.
    """

    def __init__(self, layout: Layout) -> None:
        self.corrections: list[Any] = [
            c
            for c in layout.joint.corrections
            if hasattr(c.term, "on_arrays") and c.targets[0][0] == "equation"
        ]
        names = [[constant.name for constant in c.term.constants] for c in self.corrections]
        self.indices = [[layout.span(name).start for name in own] for own in names]
        self.traced, self.kept = layout.without({c.name for c in self.corrections}.union(*names))
        self.key = tuple((c.inputs, c.replaces, c.targets) for c in self.corrections)

    def with_inputs(self, batch: Batch) -> Batch:
        """The batch to trace in the place of one of the equations."""
        return replace(batch, errors=partial(_errors, self.traced.joint, self.corrections, batch))


class WithFormulas:
    """Has the methods of `Pointwise`. `values` may hold a row for each point, if only the
    formulas' constants differ between the rows."""

    reads_values = True

    def __init__(self, graph: Pointwise, formulas: Formulas, batch: Batch | None) -> None:
        """`batch` is that of the equations, or None for another."""
        self._graph, self._formulas = graph, formulas
        self.order, self.softens, self.fixed = graph.order, graph.softens, graph.fixed
        self._sweeps = batch.sweeps if batch else []
        self._latest: tuple[Array, Array, Array] | None = None

    def __call__(self, values: Array, jets: Array, inputs: list[Any]) -> Array:
        if not self._sweeps:
            return self._traced(values, jets, inputs)
        r, each = self._split(values, jets, inputs)
        for correction, columns, constants in each:
            with np.errstate(all="ignore"):
                term = correction.term.on_arrays(columns[: len(correction.input_names)], constants)
            term = term - columns[-1] if correction.replaces else term
            for rows, points in self._places(correction, len(jets))[1]:
                r[rows] += term[points]
        return r

    def slopes(self, values: Array, jets: Array, inputs: list[Any]) -> Slopes:
        found = self._graph.slopes(self._kept(values), jets, inputs)
        if not self._sweeps:
            return found
        count = len(self._sweeps)
        by_jets, factors = found.by_jets[:count], found.factors[:count]
        others = iter(zip(found.by_jets[count:], found.factors[count:]))
        for correction, columns, constants in self._split(values, jets, inputs)[1]:
            with np.errstate(all="ignore"):
                slopes = correction.term.slopes(columns[: len(correction.input_names)], constants)
            sweep = self._places(correction, len(jets))[0]
            for slope in [*slopes, *[-np.ones(len(jets))] * bool(correction.replaces)]:
                slope, (own, layers) = np.nan_to_num(slope, posinf=0, neginf=0), next(others)
                by_jets[sweep] = by_jets[sweep] + slope[:, None, None] * own
                for index, (left, right) in layers.items():  # an input holds a Function
                    pairs = [(left, slope[:, None, None] * right), factors[sweep].get(index)]
                    left, right = (np.hstack(side) for side in zip(*filter(None, pairs)))
                    factors[sweep][index] = (left, right)
        return Slopes(by_jets, factors, found.layer_inputs)

    def unlearned(self) -> set[int]:
        return self._graph.unlearned()

    def _kept(self, values: Array) -> Array:
        return np.atleast_2d(values)[0, self._formulas.kept]

    def _traced(self, values: Array, jets: Array, inputs: list[Any]) -> Array:
        """A change of the constants alone needs no new call of the trace."""
        kept, latest = self._kept(values), self._latest
        if latest is None or latest[0] is not jets or not np.array_equal(latest[1], kept):
            self._latest = latest = (jets, kept, self._graph(kept, jets, inputs))
        return latest[2].copy()

    def _split(self, values: Array, jets: Array, inputs: list[Any]) -> tuple[Array, list[Any]]:
        """The residuals as traced, and each correction with its columns and its constants."""
        found, formulas = self._traced(values, jets, inputs), self._formulas
        counts = [len(c.input_names) + bool(c.replaces) for c in formulas.corrections]
        r, columns = np.split(found, [len(found) - sum(counts) * len(jets)])
        tables = np.split(columns.reshape(-1, len(jets)), np.cumsum(counts))
        constants = [list(values[..., own].T) for own in formulas.indices]
        return r, list(zip(formulas.corrections, map(list, tables), constants))

    def _places(self, correction: Correction, count: int) -> tuple[int, list[tuple[slice, slice]]]:
        """The sweep that a correction acts on, and for each block its rows and its points."""
        start, found, sweep = 0, list[tuple[slice, slice]](), 0
        for index, blocks in enumerate(self._sweeps):
            for block in blocks:
                points = (
                    block.sources[0] if block.measured else slice(block.sources[0].start, count)
                )
                rows = slice(start, start := start + points.stop - points.start)
                if block.belongs_to(correction.targets[0]):
                    sweep, found = index, [*found, (rows, points)]
        return sweep, found


def _errors(
    joint: Joint, corrections: list[Correction], batch: Batch, x: tf.Tensor, y: tf.Tensor
) -> list[tf.Tensor]:
    errors, call = batch.errors(x, y), joint.caller(x, y)
    for correction in corrections:
        errors += input_columns(correction.inputs, x, call).values()
        if correction.replaces:
            errors.append(as_column("`replace`", call(correction.replaces), x))
    return errors
