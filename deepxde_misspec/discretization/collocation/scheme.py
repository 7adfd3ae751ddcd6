"""Read a square collocation scheme off the user's equation. It serves every mesh."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from ...expression.derivatives import partial_derivatives
from ...expression.graph import ZERO, is_opaque, nodes_of
from ...expression.switches import switches
from ...linalg.arrays import Array
from ...linalg.kriging import Variogram, variogram
from ..blocks import Arrangement, Batch, Block
from .code import BatchResiduals, SplineCode
from .conditions import Faces
from .expressions import Expressions, Residual, is_transparent
from .jets import derivatives, inputs_at
from .mesh import Form, Mesh, first_mesh
from .refusal import NoSpline, box_of
from .residuals import ArrayResiduals, order_of

# Points in each cell along an axis, by the number of axes. More give a higher order, but more
# entries in each row of the matrix.
_NODES = {1: 4, 2: 5, 3: 3}
_CORNERS = {1: 2000, 2: 60, 3: 12}  # of a signal that the first mesh follows, likewise
_PROBES = 24  # points inside the domain, at which the equations are examined
_SAMPLES = 2049  # at which an input is looked at for the first mesh
_KEPT = 24  # traces
_MANY = 200  # measurements, from which their own length scales can be told


class Scheme:
    """A problem's form, its conditions by face, and its traces. NoSpline if it has no scheme."""

    def __init__(self, code: SplineCode, like: "Scheme | None" = None) -> None:
        """With `like`, the problem differs from that one only in its terms or its measurements."""
        self.code, self.problem, self.layout = code, code.problem, code.layout
        self.expressions = Expressions(code)
        self._graphs: dict[Any, BatchResiduals] = {}
        # A term of the derivatives can raise the order.
        if (
            like
            and like.jets_of_terms() == self.jets_of_terms()
            and like.problem.conditions == self.problem.conditions
        ):
            self.form: Form = like.form
            self.faces: Faces = like.faces
            if "variograms" in vars(like):
                self.variograms = like.variograms
            return
        low, high = self._box = box_of(self.problem.domain)
        self._require_pointwise_data()
        inside = low + (high - low) * qmc.Halton(len(low), seed=0).random(_PROBES)
        self._probe = self.arranged(self._own_points(), inside)
        orders, smooth = self._orders()
        radau = np.zeros(len(low), bool)
        radau[-1] = self.problem.domain.has_time or (len(low) == 1 and orders.max() <= 1)
        self.form = Form(low, high, orders, radau, _NODES[len(low)], smooth, self._pinned(inside))
        self.faces = Faces(self.code, self.form, self._touched)

    def arranged(self, conditions: list[Array], collocation: Array) -> Arrangement:
        """The blocks at these points, which are rounded to the problem's float."""
        return Arrangement(self.problem, [*conditions, collocation])

    def jets_of_terms(self) -> set[Any]:
        """Those that the learned terms bring into the equations, beyond the order as written."""
        written = [node.data for node in nodes_of(self.expressions.written, "jet")]
        return {
            (component, orders)
            for component, orders in (n.data for n in nodes_of(self.expressions.equations, "jet"))
            if not any(c == component and np.all(np.less_equal(orders, o)) for c, o in written)
        }

    def graph(self, batch: Batch) -> BatchResiduals:
        """What evaluates a batch: its expressions, or TensorFlow if any is opaque."""
        return self.evaluating(batch, self.residuals(batch))

    def residuals(self, batch: Batch) -> list[Residual]:
        return [self.expressions.residual(b, batch.points) for b in batch.blocks]

    def is_transparent(self, batch: Batch) -> bool:
        """Whether the expressions of a batch show all that it depends on."""
        return is_transparent(
            [node for residual in self.residuals(batch) for node in residual.nodes]
        )

    def evaluating(self, batch: Batch, residuals: list[Residual]) -> BatchResiduals:
        if is_opaque(node for residual in residuals for node in residual.nodes):
            return self._traced(batch)
        return ArrayResiduals(self.expressions, batch, residuals)

    def _traced(self, batch: Batch) -> BatchResiduals:
        """A condition's trace holds its values, and so its points. An equation's serves any."""
        blocks = batch.blocks
        what = tuple((block.name, block.condition) for block in blocks)
        keys: list[Any] = [(what, batch.points.tobytes())]
        if all(block.condition is None or block.equation is not None for block in blocks):
            keys = [(what, None), *keys]
        for key in keys:
            if key in self._graphs:
                return self._graphs[key]
        try:
            key, graph = keys[0], self.code.traced(batch, fixed=len(keys) == 1)
        except (TypeError, ValueError):  # the user's code may need the number of points
            key, graph = keys[-1], self.code.traced(batch, fixed=True)
        self._graphs[key] = graph
        for old in [key for key in self._graphs if key[1] is not None][:-_KEPT]:
            del self._graphs[old]

        return graph

    def first_mesh(self) -> Mesh:
        variograms = self.variograms.values()
        return first_mesh(self.form, self.records(), self.switches(), variograms, self.budget // 3)

    @cached_property
    def variograms(self) -> dict[int, Variogram]:
        """In several dimensions, by index: of each large set of measurements with a signal."""
        found: dict[int, Variogram] = {}
        for index, bc in enumerate(self.problem.conditions if len(self.form.low) > 1 else ()):
            if len(bc.values) >= _MANY and np.ptp(bc.values):
                estimate = variogram(bc.points.astype(float), bc.values.astype(float))
                found |= {index: estimate} if estimate.gain > 10 else {}
        return found

    @property
    def budget(self) -> int:
        """The coefficients that a mesh may have."""
        if (given := self.problem.max_coefficients) is not None:
            return given
        if len(self.form.low) == 1:
            measured = self.problem.measurements
            return max(200_000, 10 * sum(len(bc.points) for bc in measured))
        # Only an evolution that its conditions determine is solved slab by slab.
        marches = self.form.radau[-1] and not (self.faces.openings() or self.form.smooth.any())
        most = 40_000 if len(self.form.low) == 2 else 30_000 if marches else 10_000
        # With a learned term, each step also solves for some hundred of its directions.
        learns = any(part.dense for part in self.layout.free)
        return most * 2 // 5 if learns else most

    def records(self) -> list[tuple[Array, Array]]:
        """The points and the values of what a mesh must follow: measurements and inputs."""
        measured = self.problem.measurements
        found = [(bc.points, np.broadcast_to(bc.values, len(bc.points))) for bc in measured]
        if len(self.form.low) == 1:
            count = max([_SAMPLES, *(len(points) for points, _ in found)])
            t = np.linspace(self.form.low, self.form.high, count).astype(self.layout.real)
            # Between its corners a signal is straight, and needs no cells of its own.
            straight = self.problem.signal in ("linear", "hold")
            cornered = straight and self.problem.corners.shape[1] <= _CORNERS[1]
            if not cornered and (inputs := self.code.auxiliary(t)) is not None:
                found += [(t, column) for column in np.nan_to_num(inputs).reshape(count, -1).T]
        return found

    def switches(self) -> list[list[float]]:
        """For each axis, where a mesh must break: wherever a condition or an input switches."""
        found, values = [list(places) for places in self.faces.switches], self.layout.read()
        for axis in range(len(found)):
            places = switches(
                self.expressions.equations, axis, self.form.low, self.form.high, values
            )
            found[axis] += places.tolist() if len(places) <= _CORNERS[len(found)] else []
        if self.problem.signal:
            times, sizes = self.problem.corners
            inside = (self.form.low[-1] < times) & (times < self.form.high[-1])
            times, sizes, most = times[inside], sizes[inside], _CORNERS[len(found)]
            if len(times) > most:  # a dense log is a curve, but for the corners that stand out
                largest = np.argsort(-sizes)[:most]
                times = times[largest[sizes[largest] > 10 * np.median(sizes)]]
            found[-1] += times.tolist()
        return found

    def _own_points(self) -> list[Array]:
        return [condition.batch for condition in self.problem.conditions]

    def _require_pointwise_data(self) -> None:
        problem = self.problem
        for condition in problem.conditions:
            if condition.whole_batch:
                raise NoSpline(f"{condition.name} depends on all the points")
            if condition.measured and not self.code.contains(condition.points).all():
                raise NoSpline(
                    f"{condition.name} has points outside the geometry",
                    "Widen the geometry to hold them; or check their units, and that `points` and "
                    "`values` are not swapped.",
                )
        if (
            not (count := problem.equation_count)
            == problem.component_count
            == problem.spline_outputs
        ):
            raise NoSpline(
                f"the system has {count} equation(s) for {problem.spline_outputs} "
                "output(s), so it has no square form",
                f"Write Spline({count}), with one output for each equation, and any "
                "further unknown field as a Function. Use a network if that cannot be done.",
            )

    def _dependence(self, batch: Batch) -> list[Array]:
        """For each sweep: the highest order by component and axis, or -1."""
        dimension = batch.points.shape[1]
        if not self.is_transparent(batch):
            wanted = derivatives(dimension, self.graph(batch).order)
            return list(np.where(self._probed(batch)[..., None], wanted[:, None], -1).max(axis=1))
        found = np.full((len(batch.sweeps), self.problem.component_count, dimension), -1)
        for orders, sweep in zip(found, batch.sweeps):
            roots = [n for b in sweep for n in self.expressions.residual(b, batch.points).nodes]
            order_of(jets := nodes_of(roots, "jet"))  # refuses too high an order
            for jet, slopes in zip(jets, partial_derivatives(roots, jets)):
                if any(slope != ZERO for slope in slopes):
                    orders[jet.data[0]] = np.maximum(orders[jet.data[0]], jet.data[1])
        return list(found)

    def _probed(self, batch: Batch) -> Array:
        """The jets that an opaque batch is seen to depend on, at random values."""
        graph, rng = self.graph(batch), np.random.default_rng(0)
        wanted = derivatives(batch.points.shape[1], graph.order)
        shape = (len(batch.points), len(wanted), self.problem.component_count)
        values, inputs = self.layout.shaken(), inputs_at(self.code, batch.points)
        used = np.zeros((len(batch.sweeps), *shape[1:]), bool)
        # Branches, roots and saturation each hide a dependence at some sizes or signs.
        for size in (1.0, -1.0, 1e-3, 1e3):
            jets = size * rng.uniform(0.2, 0.8, shape).reshape(shape[0], -1)
            slopes = np.array(graph.slopes(values, jets, inputs).by_jets)
            used |= (np.isfinite(slopes) & (slopes != 0)).any(axis=1)
        return used

    def _orders(self) -> tuple[Array, Array]:
        """Each component's order along each axis, and whether its equation has a source."""
        batch = next(b for b in self._probe.batches if b.sweeps[0][0].equation is not None)
        if not self.is_transparent(batch):
            self._require_pointwise(batch)
        by_equation = np.array(self._dependence(batch))  # (equations, components, axes)
        orders = by_equation.max(axis=0)
        # Every component must have an equation of its own in which its highest derivatives stand.
        for of_component, highest in zip(by_equation.transpose(2, 0, 1), orders.T):
            pairs = optimize.linear_sum_assignment(of_component != highest)
            if (of_component != highest)[pairs].any() or highest.min() < 0:
                raise NoSpline(
                    "the system has no square form, in which each output has an equation for its "
                    "highest derivatives (incompressible flow has none for its pressure)"
                )
        equations, components = optimize.linear_sum_assignment((by_equation != orders).sum(axis=2))
        smooth = np.zeros(len(orders), bool)
        smooth[components] = np.isin(equations, list(self.problem.sourced_equations))
        return orders, smooth

    def _require_pointwise(self, batch: Batch) -> None:
        """Change the solution at every other point, and look at the residuals of the rest."""
        graph, rng = self.graph(batch), np.random.default_rng(0)
        width = len(derivatives(batch.points.shape[1], graph.order)) * self.problem.component_count
        jets = rng.uniform(0.2, 0.8, (2, len(batch.points), width))
        jets[1, ::2] = jets[0, ::2]
        values, inputs = self.layout.shaken(), inputs_at(self.code, batch.points)
        before, after = (graph(values, jet, inputs) for jet in jets)
        points = np.r_[tuple(block.sources[0] for sweep in batch.sweeps for block in sweep)]
        changed = (before != after) & np.isfinite(before)
        # A softened sign looks at other points too, but that shows only where it turns.
        if np.mean(changed[points % 2 == 0]) > 0.25 / len(batch.sweeps):
            raise NoSpline("the residual at one point depends on other points")

    def _touched(self, index: int) -> Array:
        """What `Faces` asks of a condition."""
        condition, form = self.problem.conditions[index], self.form
        touched = np.full(form.orders.shape, -1)
        if condition.kind in ("value", "neumann", "robin", "periodic"):
            touched[condition.component] = condition.order
        else:
            points = [points[:0] for points in self._own_points()]
            points[index] = self._own_points()[index]
            if not len(points[index]):
                grid = np.array(list(itertools.product(*np.linspace(form.low, form.high, 5).T)))
                points[index] = self.code.chosen(index, grid)
            arranged = self.arranged(points, points[index][:0])
            if arranged.condition_size:
                touched = self._dependence(arranged.batches[0])[0]
        return touched

    def _pinned(self, inside: Array) -> Array:
        """The order to which an output transform makes the spline's share vanish at each end."""
        (low, high), count = self._box, self.problem.component_count
        pinned = np.zeros((len(low), 2), int)
        if self.problem.transform is None:
            return pinned
        for axis, side in itertools.product(range(len(low)), (0, 1)):
            x = np.repeat(inside[None], 3, axis=0)
            distances = (high - low)[axis] * np.array([0, 1e-3, 2e-3])
            x[..., axis] = (high[axis] - distances if side else low[axis] + distances)[:, None]
            x = x.reshape(-1, len(low)).astype(self.layout.real)
            sweeps = [
                [Block(f"output {i}", slice(0), x, (slice(0, len(x)),), component=i)]
                for i in range(count)
            ]
            batch = Batch(x, sweeps)
            graph = self.evaluating(batch, [Residual((u,)) for u in self.expressions.solution])
            jets = np.full((len(x), count * len(derivatives(len(low), graph.order))), 0.1)
            slopes = np.array(
                graph.slopes(self.layout.shaken(), jets, inputs_at(self.code, x)).by_jets
            )
            at, near, far = abs(slopes).sum(axis=(2, 3)).reshape(count, 3, -1).sum(axis=2).T
            with np.errstate(all="ignore"):
                orders = np.where(at < 0.01 * near, np.maximum(np.round(np.log2(far / near)), 1), 0)
            if np.ptp(orders):
                raise NoSpline("the output transform fixes only some of the outputs at an end")
            pinned[axis, side] = orders[0]
        return pinned
