"""The solution as a spline that meets its equations exactly, at points of its own."""

import copy
import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._messages import warn
from ...expression.graph import is_opaque
from ...linalg.arrays import Array
from ...linalg.bordered import Bordered, BorderedJacobian
from ...linalg.jacobian import Jacobian
from ...linalg.machine import blas_threads
from ...linalg.markov import Whitening
from ...problem.forms import Expansion, Network
from ...warnings import ExtrapolationWarning
from ..base import USE_SIMULATE, Discretization
from ..blocks import Block
from ..differences import difference_steps
from ..layout import Part
from ..prior import Prior
from ..traits import SPLINE
from .code import SplineCode
from .expressions import is_transparent
from .jacobian import Linearisation, MeshBatch, Sparsity, value_tiles
from .jets import Inputs, derivatives, inputs_at, place_of
from .mesh import Mesh
from .refusal import NoSpline, at_new_points
from .scheme import Scheme

# The coefficients have a prior only so that every step has a solution. It lets their RMS move
# this many times the solution's size, and damping restrains them as if that were ten times.
WIDTH = 1e3


class Collocation(Discretization):
    """A scheme on one mesh. The flat vector starts with the coefficients, component by component.

    After the problem's own blocks come those of the priors on what its conditions leave free.
    """

    traits = SPLINE
    code: SplineCode

    def __init__(
        self,
        scheme: Scheme,
        mesh: Mesh | None = None,
        trusted: bool = True,
        forced: Iterable[int] | None = None,
    ) -> None:
        """A random force acts on the `forced` equations: by default, those that the user named."""
        self.scheme, self.code, self.expressions = scheme, scheme.code, scheme.expressions
        self.forced = tuple(self.problem.forced_equations if forced is None else forced)
        form = scheme.form
        self.is_ode = len(form.low) == 1 and not form.smooth.any()
        if self.forced and not self.is_ode:
            raise NoSpline("`process_noise` cannot act where the source is measured")
        with at_new_points():
            self.mesh = mesh = mesh or scheme.first_mesh()
            conditions = [scheme.faces.points(i, mesh) for i in range(len(self.problem.conditions))]
        self.collocation, self.quadrature = mesh.grid(scheme.form.pinned)
        rounded = self.collocation.astype(scheme.layout.real)
        # Rounding must not put a point on its cell's edge, where an input may jump.
        edges = mesh.breaks[-1][mesh.cells(self.collocation, -1) + 1].astype(rounded.dtype)
        rounded[:, -1] = np.minimum(rounded[:, -1], np.nextafter(edges, -np.inf))
        self._arranged = scheme.arranged(conditions, rounded)
        blocks = [self._marked(block) for block in self._arranged.blocks]
        self._priors: list[tuple[Block, Any, int]] = []
        openings: list[Any] = [(o.component, o.face, o.normal) for o in scheme.faces.openings()]
        for component, *where in [
            *openings,
            *((c, None, 0) for c in np.flatnonzero(mesh.form.smooth).tolist()),
        ]:
            matrix, start = mesh.roughness(component, *where), blocks[-1].rows.stop
            # Each row is placed at the last coefficient that it holds.
            last = np.zeros(matrix.shape[0], int)
            np.maximum.at(last, matrix.row, matrix.col - mesh.spans[component].start)
            rows, name = slice(start, start + len(last)), f"smoothness {len(self._priors)}"
            blocks.append(Block(name, rows, mesh.centres(component)[last], (), smooths=True))
            self._priors.append((blocks[-1], matrix, component))
        self._sparsity = Sparsity(mesh, [(block, matrix) for block, matrix, _ in self._priors])
        self._latest: list[Any] = [None]
        self.evaluator = self.code.predictor(partial(_jets, mesh))
        super().__init__(scheme.layout.with_coefficients(mesh.size), blocks, trusted)
        with at_new_points():  # the user's code is read now, whatever it does later
            self._residuals = [scheme.residuals(batch) for batch in self._arranged.batches]

    def _marked(self, block: Block) -> Block:
        if block.equation is not None and not block.measured:
            duration = float(np.ptp(self.mesh.breaks[-1])) * (block.equation in self.forced)
            return replace(
                block, constrained=not duration, weights=self.quadrature, duration=duration
            )
        placement = self.scheme.faces.placements.get(block.condition)  # type: ignore[arg-type]
        # Slopes or periodicity alone can leave a steady solution's level open, and constrain the
        # source instead. Such rows need some give, or the coefficients' system would be singular.
        steady = len(self.mesh.breaks) == 1 or not self.mesh.form.radau.any()
        give = 1e-5 if steady and block.component is None else block.give
        return replace(block, constrained=bool(placement and placement.constrained), give=give)

    @cached_property
    def _batches(self) -> list[MeshBatch]:
        batches = []
        for batch, residuals in zip(self._arranged.batches, self._residuals):
            with at_new_points():
                graph, exact = (
                    self.scheme.evaluating(batch, residuals),
                    batch.points.astype(np.float64),
                )
                inputs = Inputs(self.mesh.softness, batch.points, None)
                if graph.reads_inputs:
                    inputs = inputs_at(self.code, batch.points, self.mesh.softness)
            if any(block.weights is not None for block in self._own(batch.sweeps)):
                exact[-len(self.collocation) :] = self.collocation
            stencil = self.mesh.stencil(
                np.clip(exact, self.mesh.form.low, self.mesh.form.high), graph.order
            )
            batches.append(MeshBatch(batch.sweeps, graph, stencil, inputs))
        return batches

    def _own(self, sweeps: list[list[Block]]) -> list[Block]:
        return [self.blocks[self._arranged.blocks.index(b)] for sweep in sweeps for b in sweep]

    @cached_property
    def levels(self) -> Array:
        """The mean of each component's measurements, about which its priors are centred."""
        levels = np.zeros(len(self.mesh.spans))
        for block in self.blocks if self.problem.transform is None else ():
            if block.measured and block.component is not None:
                levels[block.component] = block.values.mean()
        return levels

    def residuals(self, values: Array) -> Array:
        coefficients, rest = values[: self.mesh.size], values[self.mesh.size :]
        parts = [b.graph(rest, b.jets(coefficients), b.inputs) for b in self._batches]
        parts += [matrix @ (coefficients - self.levels[c]) for _, matrix, c in self._priors]
        return np.concatenate(parts)

    def _slopes(self, values: Array) -> list[Linearisation]:
        """The latest are kept: scales, Jacobians and error models ask at the same values."""
        if (latest := self._latest[0]) is not None and np.array_equal(latest[0], values):
            return latest[1]
        found, count = [], self.mesh.size
        for batch in self._batches:
            jets = batch.jets(values[:count])
            slopes = batch.graph.slopes(values[count:], jets, batch.inputs)
            for slope in slopes.by_jets:  # as of a root at zero, which the next step will leave
                slope[~np.isfinite(slope)] = 0.0
            found.append((batch, jets, slopes))
        self._latest[0] = values.copy(), found
        return found

    def jacobian(
        self, prior: Prior, z: Array, sigma: Array, whitening: Whitening | None = None
    ) -> BorderedJacobian:
        values, gains = prior.values(z), prior.slopes(z)
        slopes = self._slopes(values)
        band, entries = self._sparsity.entries(self, slopes)
        raw = value_tiles(self, slopes, values, difference_steps(values, gains, self.epsilon))
        tiles = [prior.whitened(part, tile, gains, sigma) for part, tile in raw]
        entries *= gains[band.columns] / sigma[band.rows]
        # How many standard deviations the data would see of a shift by the solution's own size.
        shifts = np.bincount(band.rows, entries, self.size) / self.unit
        seen = [
            np.linalg.norm(shifts[b.rows]) for b in self.blocks if b.measured and not b.constrained
        ]
        negligible = np.clip(0.01 / np.max([1.0, *seen]), 1e-7, 1e-3) if self.noisy else 1e-7
        if whitening and np.isfinite(whitening.decay).any():
            tiles = list(map(whitening.tile, tiles))
            entries, recurring, later = whitening.entries(band.rows, entries)
            band = self._sparsity.widened(self, band, later, band.columns[recurring])
        shape = (self.size, len(z))
        return BorderedJacobian(band, entries, tiles, shape, self.unit, float(negligible))

    def with_forces(self, equations: Iterable[int]) -> "Collocation":
        """The same mesh and expressions, with a random force on these equations alone."""
        if (equations := tuple(equations)) == self.forced:
            return self
        _ = self._batches
        other = copy.copy(self)
        other.forced = equations
        marked = [other._marked(block) for block in self._arranged.blocks]  # noqa: SLF001
        other.blocks = marked + self.blocks[len(marked) :]
        for name in ("constrained", "solved"):
            vars(other).pop(name, None)
        return other

    def with_breaks_at_data(self) -> "Collocation":
        """On the mesh that has a break at every measured time, or next to it."""
        breaks = self.mesh.breaks[0]
        times = np.unique(
            np.concatenate([breaks[[0, -1]], *(b.points[:, 0] for b in self.blocks if b.noisy)])
        )
        times = times[np.r_[True, np.diff(times) > 0.05 * np.median(np.diff(times))]]
        after = np.clip(np.searchsorted(breaks, times), 1, len(breaks) - 1)
        apart = np.minimum(times - breaks[after - 1], breaks[after] - times)
        new = times[apart > 0.05 * np.minimum(np.gradient(times), np.diff(breaks)[after - 1])]
        mesh = Mesh(self.mesh.form, [np.union1d(breaks, new)], self.mesh.softness)
        return self.on(mesh) if len(new) else self

    def log_jacobian(self, values: Array) -> float:
        """Of an ODE's map from coefficients to the equations' residuals and the initial state."""
        form, equations = self.mesh.form, self.by_rows([b.weights is not None for b in self.blocks])
        starts = [
            self.mesh.roughness(component, (0, 0), normal)
            for component, order in enumerate(form.orders[:, 0])
            for normal in range(order - form.pinned.sum())
        ]
        matrix = sparse.vstack([self.by_coefficients(values)[equations], *starts], "csc")
        try:
            return float(np.log(abs(splu(matrix).U.diagonal())).sum())
        except RuntimeError as error:
            raise FloatingPointError("the equations are singular") from error

    def by_coefficients(self, values: Array) -> Any:
        """The sparse derivative of the residuals with respect to the coefficients."""
        band, entries = self._sparsity.entries(self, self._slopes(values))
        return sparse.csr_array((entries, (band.rows, band.columns)), band.shape)

    def pullback(self, values: Array) -> Callable[[Array], Array]:
        """The map from seeds to the gradient of seeds · residuals with respect to the values."""
        slopes = self._slopes(values)
        band, entries = self._sparsity.entries(self, slopes)
        steps = difference_steps(values, np.ones(self.layout.free_size), self.epsilon)
        plain, count = [slope for slope in slopes if slope[0].graph.on_arrays], self.mesh.size
        tiles = [tile for _, tile in value_tiles(self, plain, values, steps)]

        def gradient(seeds: Array, everything: bool = True) -> Array:
            """Without `everything`, only that by the coefficients."""
            total = np.bincount(band.columns, entries * seeds[band.rows], len(values))
            if everything:
                total += Jacobian(tiles, (self.size, len(values))).transposed_dot(seeds)
                for batch, jets, _ in slopes:
                    if not (graph := batch.graph).on_arrays:
                        arguments = values[count:], jets, batch.inputs, seeds[batch.rows]
                        total[count:] += graph.pullback(*arguments)
            return total

        return gradient

    @property
    def unit(self) -> float:
        """A coefficient's prior width, in sizes of its component."""
        return WIDTH * float(np.sqrt(self.mesh.size))

    def factorise(self, jacobian: BorderedJacobian) -> Bordered:
        parameters = [p for p in self.layout.free if p.owner in self.problem.parameters]
        return Bordered(jacobian, sum(part.shape[1] for part in parameters), (WIDTH / 10) ** 2)

    def magnitudes(self, values: Array, leading: bool = False) -> tuple[Array, Array]:
        """The RMS of each block's terms, and its response to a slow change of each component.

        With `leading`, only the terms with the highest derivative along the last axis count.
        """
        lengths = self.mesh.form.high - self.mesh.form.low
        terms = np.zeros(len(self.blocks))
        responses = np.zeros((len(self.blocks), len(self.mesh.spans)))
        means = [np.mean(values[span]) for span in self.mesh.spans]
        for batch, jets, slopes in self._slopes(values):
            jets = jets.reshape(slopes.by_jets[0].shape).copy()
            jets[:, 0] -= means
            wanted = derivatives(len(lengths), batch.graph.order)
            slow = np.prod(lengths**-wanted, axis=1)
            counted = (wanted[:, -1:] == self.mesh.form.orders[:, -1]) | (not leading)
            for sweep, by_jets in zip(batch.sweeps, slopes.by_jets):
                by_jets = by_jets * counted * (len(sweep[0].sources) if sweep[0].measured else 1)
                for block in sweep:
                    index, source = self._arranged.blocks.index(block), block.sources[0]
                    weights = self.blocks[index].weights
                    squares = np.sum((by_jets[source] * jets[source]) ** 2, axis=(1, 2))
                    terms[index] = np.sqrt(np.average(squares, weights=weights))
                    squares = np.sum((by_jets[source] * slow[:, None]) ** 2, axis=1)
                    responses[index] = np.sqrt(np.average(squares, 0, weights))
        for block, _, component in self._priors:
            responses[self.blocks.index(block), component] = 1.0
        return terms, responses

    def free_rows(self) -> Any:
        """Linear functions of the coefficients that include all that the constraints leave free."""
        rows = [matrix for _, matrix, _ in self._priors]
        if len(self.mesh.breaks) == 1:  # the value and the derivatives at the start
            for component, order in enumerate(self.mesh.form.orders[:, 0] * ~self.mesh.form.smooth):
                rows += [self.mesh.roughness(component, (0, 0), normal) for normal in range(order)]
        return sparse.vstack([sparse.coo_array((0, self.mesh.size)), *rows], "csr")

    @property
    def softens(self) -> bool:
        """Whether the problem holds a sign, and so depends on the mesh's softness."""
        return any(batch.graph.softens for batch in self._batches)

    @property
    def on_arrays(self) -> bool:
        return not is_opaque(
            n for batch in self._residuals for residual in batch for n in residual.nodes
        )

    def on(self, mesh: Mesh | None) -> "Collocation":
        """The same problem on another mesh, or on its first."""
        return Collocation(self.scheme, mesh, self.trusted, self.forced)

    def layer_inputs(self, values: Array) -> dict[Part, Array]:
        layers, count = [part for part in self.layout.free if part.dense], self.mesh.size
        inputs: dict[Part, list[Array]] = {}
        for batch in self._batches if layers else ():
            arguments = values[count:], batch.jets(values[:count]), batch.inputs
            if not batch.graph.on_arrays:
                for index, layer_input in batch.graph.slopes(*arguments).layer_inputs.items():
                    inputs.setdefault(layers[index], []).append(layer_input)
                continue
            columns: dict[Part, dict[int, list[Array]]] = {}
            for index, layer_input in batch.graph.basis_inputs(*arguments):
                if (part := self.layout.part_at(count + index)).fixed:
                    columns.setdefault(part, {}).setdefault(
                        count + index - part.span.start, []
                    ).append(layer_input)
            for part, found in columns.items():  # a Function may be called several times
                table = np.zeros(
                    (
                        max(map(len, found.values())) * len(arguments[1]),
                        self.problem.terms[part.owner].inputs,
                    )
                )
                for column, calls in found.items():
                    table[:, column] = np.resize(np.concatenate(calls), len(table))
                inputs.setdefault(part, []).append(table)
        return {part: np.vstack(column) for part, column in inputs.items()}

    def for_code(self, code: SplineCode, trusted: bool = True) -> "Collocation":
        scheme = Scheme(code, self.scheme)
        same = np.array_equal(scheme.form.orders, self.mesh.form.orders)
        form = replace(scheme.form, nodes=self.mesh.form.nodes)
        mesh = self.mesh if same else Mesh(form, self.mesh.breaks, self.mesh.softness)
        return Collocation(scheme, mesh, trusted, self.forced)

    def linearised(self, about: Array) -> "Collocation":
        if not any(isinstance(term, Network) for term in self.problem.terms.values()):
            return self
        code = self.code.linearised(about[self.mesh.size :])
        return Collocation(Scheme(code, self.scheme), self.mesh, forced=self.forced)

    def is_current(self) -> bool:
        values = self.layout.shaken()
        values[: self.mesh.size] = 0.5 + 0.3 * np.cos(
            np.arange(self.mesh.size) / self.mesh.size * 5
        )
        scheme = Scheme(self.code.read_again(), self.scheme)
        if scheme.problem != self.problem:
            return False
        if not np.array_equal(scheme.form.orders, self.mesh.form.orders):
            return False
        if self._is_transparent:
            for logged in (batch.inputs for batch in self._batches if batch.graph.reads_inputs):
                if not np.array_equal(self.code.auxiliary(logged.points), logged.auxiliary):  # type: ignore[arg-type]
                    return False
            now = (
                residual for batch in self._arranged.batches for residual in scheme.residuals(batch)
            )
            return all(
                new.nodes == old.nodes and np.array_equal(new.values, old.values)
                for new, old in zip(now, itertools.chain(*self._residuals))
            )
        fresh = Collocation(scheme, self.mesh)
        return np.array_equal(fresh.residuals(values), self.residuals(values), equal_nan=True)

    @property
    def _is_transparent(self) -> bool:
        return is_transparent(
            [n for batch in self._residuals for residual in batch for n in residual.nodes]
        )

    def unlearned(self) -> set[int]:
        if self._is_transparent:
            return self.code.unlearned
        return set().union(*(batch.graph.unlearned() for batch in self._batches))

    def prepare(self, values: Array) -> None:
        self._slopes(values)

    @property
    def points(self) -> Array:
        return self._arranged.points

    @property
    def order(self) -> int:
        return int(np.cbrt(3 * self._sparsity.operations))

    @property
    def step_bytes(self) -> int:
        border = 4 * 8 * self.size * (self.layout.size - self.mesh.size + 24)
        return border + 2 * self._sparsity.bytes

    def threads(self) -> Any:
        return blas_threads(1)

    def derivative(self, values: Array, x: Array, orders: tuple[int, ...]) -> Array:
        """Of the spline itself, before any output transform, with these orders along the axes."""
        jets = _jets(self.mesh, x, sum(orders)) @ values[: self.mesh.size]
        return jets.reshape(len(x), -1, len(self.mesh.spans))[:, place_of(orders)]

    def warn_if_outside(self, x: Array, remedy: str = USE_SIMULATE) -> None:
        low, high = np.array([knots[[0, -1]] for knots in self.mesh.breaks]).T
        margin = 0.01 * (high - low)
        if (outside := ((x < low - margin) | (x > high + margin)).any(axis=1)).any():
            warn(
                f"{outside.sum()} point(s) lie outside the geometry, first {x[outside][0]}. The "
                f"spline's last piece is only continued there. {remedy}",
                ExtrapolationWarning,
            )

    def description(self) -> dict[str, Array]:
        breaks = {f"breaks/{axis}": knots for axis, knots in enumerate(self.mesh.breaks)}
        forced = {"forced": np.array(self.forced)} if self.forced else {}
        for name, term in self.problem.terms.items():
            if isinstance(term, Expansion):
                factors = [c.factors for c in self.problem.corrections if c.name == name]
                breaks[f"basis/{name}"] = np.array(term.description())
                breaks[f"factors/{name}"] = np.array(factors[0] if factors else (), float)
        numbers = {"softness": self.mesh.softness, "nodes": self.mesh.form.nodes}
        return breaks | forced | {name: np.array(number) for name, number in numbers.items()}

    def __str__(self) -> str:
        cells = " × ".join(f"{len(knots) - 1:,}" for knots in self.mesh.breaks)
        return f"a spline on {cells} cells"


def _jets(mesh: Mesh, x: Array, order: int) -> Any:
    return mesh.stencil(x, order).matrix
