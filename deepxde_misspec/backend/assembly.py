"""Build the script of a problem, and refuse one that cannot be trained."""

import itertools
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde
from .._messages import warn
from .._types import Condition, Net, PDEData
from ..discretization.collocation.refusal import box_of
from ..expression.graph import is_opaque
from ..linalg.arrays import Array, extent
from ..problem.discrepancy import (
    Discrepancy,
    coordinate_inputs,
    input_columns,
    targets_of,
)
from ..problem.forms import Correction
from ..problem.formulation import SOLUTION
from ..problem.geometry import plane_cross_products
from ..problem.names import require_count
from ..problem.observations import SourceObservations, measures_operator
from ..problem.pde import EVERY_EQUATION, condition_name, is_measured, sourced_equations
from ..problem.perceptron import Perceptron
from ..problem.unknowns import USES, Function, Parameter
from ..warnings import SetupWarning
from .candidates import candidate_inputs
from .formulate import domain_of
from .jumps import compared_variables, differentiates_a_step
from .reader import Markers
from .readings import Readings
from .script import Script, is_untransformed
from .spline import Spline, standing_for
from .tracing import require_substitution, trace

NO_OBSERVATIONS = (
    "The problem has no observations, so nothing determines its correction. Add "
    "Observations(points, values) to its conditions, or pass discrepancy=None."
)
_MORE_OUTPUTS = 12  # that are tried for an equation which fails on its Spline


def assemble(data: PDEData, net: Net) -> Script:
    """Trace the problem once, to learn its sizes and its unknowns and to check its shapes."""
    require_substitution()
    script = (
        _with_points(Script(data, net, 0, 0))
        if isinstance(net, Spline)
        else Script(data, net, 0, 0)
    )
    points = script.data.train_x
    _require_points(points)
    _check_variables(data.unknowns)
    outputs = build(net, points[:2], "`net`")
    if isinstance(net, Spline) and is_untransformed(net) and data.outputs:
        named = f"`outputs` names {list(data.outputs)}"
        _require_outputs(net, len(data.outputs), named, ", or give one name for each output")
    require_count("outputs", data.outputs, outputs, "output of the net")
    elsewhere: list[tf.Tensor] = []
    uses: list[tuple[Any, Any]] = []
    names: list[tuple[str, ...]] = []
    results: list[tf.Tensor] = []

    def probe() -> None:
        nonlocal script
        uses.clear()  # TensorFlow traces again if the first trace made variables
        call = net if isinstance(net, Spline) else net.call

        def watched(inputs: tf.Tensor, **options: Any) -> tf.Tensor:
            elsewhere.append(inputs)
            return call(inputs, **options)

        with (
            script.at(points, script.auxiliary(points)) as (x, y),
            Markers(x).derivatives(),
            nullcontext() if call is net else standing_for(net, watched),
        ):
            results[:] = _written(script, x, y)
            equations = len(results)
            script = replace(script, equation_count=equations, component_count=y.shape[1])
            script = replace(script, differentiates_step=differentiates_a_step(x))
            _check_indices(script)
            in_equation = {unknown.name for unknown, _ in uses}
            for index, rows in enumerate(script.condition_rows()):
                if not isinstance(data.bcs[index], SourceObservations) and rows.stop > rows.start:
                    results.append(script.condition(index, points, x, y, rows))
            script = replace(
                script, outside_equation=frozenset(u.name for u, _ in uses) - in_equation
            )
            names[:] = [
                tuple(
                    input_columns(
                        d.inputs or coordinate_inputs(script.coordinates), x, script.caller(x, y)
                    )
                )
                for d in data.discrepancies
            ]

    token = USES.set(uses)
    try:
        graph = trace(probe)
        compared = compared_variables(graph.concrete.graph, results)
    except (ValueError, IndexError):
        if isinstance(net, Spline) and is_untransformed(net) and not data.outputs:
            count = _outputs_of_system(script)
            _require_outputs(net, count, f"the system has {count} equations")
        raise
    finally:
        USES.reset(token)
    corrections = tuple(
        _correction(script, discrepancy, inputs, "s" if len(names) == 1 else f"s{index}")
        for index, (discrepancy, inputs) in enumerate(zip(data.discrepancies, names))
    )
    used = [unknown for unknown, _ in uses]
    _require_used(data.unknowns, used)
    script = replace(
        script.with_corrections(corrections),
        whole_batch=_whole_batch(script),
        compared=compared,
        calls_net=bool(elsewhere),
        data=data,
    )
    return with_unknowns(script, [*data.unknowns, *used])


def _require_points(points: Array) -> None:
    if not len(points):
        raise ValueError(
            "The problem has no observations and no collocation points. Add Observations to its "
            "conditions, and `num_domain` points or SourceObservations."
        )
    _require_float("the problem's points", points.dtype.name)
    if dde.config.autodiff == "forward" and points.dtype != np.float32:
        raise NotImplementedError(
            "DeepXDE's forward-mode autodiff works in float32 only on this backend. Use float32, "
            "or dde.config.set_default_autodiff('reverse')."
        )


def _require_used(listed: Sequence[Any], used: Sequence[Any]) -> None:
    for unknown in listed:
        if isinstance(unknown, Parameter | Function) and not any(unknown is u for u in used):
            raise ValueError(
                f"`unknowns` lists {unknown!r}, which no equation or condition uses. "
                "Use it there, or take it off the list."
            )


def _require_outputs(spline: Spline, count: int, reason: str, otherwise: str = "") -> None:
    if spline.outputs != count:
        raise ValueError(
            f"`net` is {spline!r}, with {spline.outputs} output(s); expected {count}, since "
            f"{reason}. Write Spline({count}){otherwise}."
        )


def _outputs_of_system(script: Script) -> int:
    """The fewest outputs, from the Spline's own up, for which the equation gives as many residuals.

    An equation that takes a column which is not there fails in many ways, and none says how many
    it needs. If no number will do, this is the Spline's own.
    """
    points = script.data.train_x

    def is_square(count: int) -> bool:
        wider, residuals = replace(script, net=Spline(count)), list[tf.Tensor]()

        def traced() -> None:
            with wider.at(points, wider.auxiliary(points)) as (x, y), Markers(x).derivatives():
                residuals[:] = wider.written(x, y)

        with suppress(Exception):  # the caller raises the first failure
            trace(traced)
        return len(residuals) == count

    net_outputs = script.net.outputs
    return next(filter(is_square, range(net_outputs, net_outputs + _MORE_OUTPUTS + 1)), net_outputs)


def _with_points(script: Script) -> Script:
    """The problem with some points for every condition, which a `Spline`'s user need not give."""
    data = script.data
    grid = np.array(
        list(itertools.product(*np.linspace(*box_of(domain_of(data.geom)), 6).T)),
        data.train_x.dtype,
    )
    ends = (grid == grid.min(axis=0)) | (grid == grid.max(axis=0))
    grid = grid[ends.sum(axis=1) <= 1]  # a corner has no normal
    placed = [data.train_x[rows] for rows in script.condition_rows()]
    placed = [x if len(x) else bc.collocation_points(grid) for x, bc in zip(placed, data.bcs)]
    return script.at_points(
        np.vstack([*placed, data.train_x[sum(data.num_bcs) :], grid]), map(len, placed)
    )


def _whole_batch(script: Script) -> frozenset[int]:
    """The conditions that give other errors on their own points than among all, as in `train`."""
    pointwise = (dde.icbc.PointSetBC, dde.icbc.IC, dde.icbc.DirichletBC, dde.icbc.NeumannBC)
    pointwise += (dde.icbc.RobinBC, dde.icbc.PeriodicBC)  # type: ignore[assignment]
    points, found = script.data.train_x, set()
    middle, half = extent(points)
    wave = Spline(script.component_count)
    wave.apply_output_transform(
        lambda x, y: 0 * y + 0.5 + 0.3 * tf.sin(tf.reduce_sum((x - middle) / half, 1, True) + 0.4)
    )
    readings, script = Readings(script), replace(script, net=wave)

    def error(index: int, batch: Array, rows: slice) -> Array:
        def traced() -> tf.Tensor:
            with script.at(batch, script.auxiliary(batch)) as (x, y):
                return script.condition(index, batch, x, y, rows)

        return trace(traced)().numpy()

    for index, rows in enumerate(script.condition_rows()):
        condition = script.data.bcs[index]
        plain = isinstance(condition, pointwise) and not measures_operator(condition)
        if (
            rows.stop > rows.start
            and not plain
            and not _reads_as_pointwise(readings, condition, rows)
        ):
            among = error(index, points, rows)
            try:
                alone = error(index, points[rows], slice(0, rows.stop - rows.start))
            except (ValueError, IndexError, tf.errors.InvalidArgumentError):
                alone = np.inf * np.ones_like(among)
            if not np.allclose(alone, among, 1e-4, 1e-5 * np.nanmax(abs(among)), equal_nan=True):
                found.add(index)
    return frozenset(found)


def _reads_as_pointwise(readings: Readings, condition: Condition, rows: slice) -> bool:
    """Whether an operator has an expression, which is the same among all points as at its own."""
    if measures_operator(condition):
        return not is_opaque(readings.column(condition.operator).nodes)
    if type(condition) not in (dde.icbc.OperatorBC, dde.icbc.PointSetOperatorBC):
        return False
    points = readings.script.data.train_x
    among, alone = (
        readings.fresh(lambda x, y, at=at: [condition.func(x, y, at)]).nodes  # type: ignore[misc]
        for at in (points, points[rows])
    )
    return among == alone and not is_opaque(among)


def with_unknowns(script: Script, unknowns: list[Any]) -> Script:
    """`script`, learning these unknowns too. A plain variable is named by its position."""
    _check_variables(unknowns)
    everything = [*script.parameters.values(), *script.functions, *unknowns]
    distinct = list({id(unknown): unknown for unknown in everything}.values())
    functions = tuple(u for u in distinct if isinstance(u, Function))
    constants = [u for u in distinct if not isinstance(u, Function)]
    names = [_name(constant, position) for position, constant in enumerate(constants)]
    taken = Counter(
        [SOLUTION, *names, *(f.name for f in functions), *(c.name for c in script.corrections)]
    )
    if (name := taken.most_common(1)[0][0]) and taken[name] > 1:
        raise ValueError(f"Two unknowns or discrepancies have the name {name!r}; rename one.")
    given = [*(script.data.coordinates or ()), *(script.data.outputs or ())]
    given += (script.signal and script.signal.names) or ()
    if clash := [
        n for n in given if given.count(n) > 1 or n in names or n in (f.name for f in functions)
    ]:
        raise ValueError(
            f"The name {clash[0]!r} stands twice among the `coordinates`, the `outputs`, the "
            "Signal's `names` and the unknowns; rename one."
        )
    return replace(script, functions=functions, parameters=dict(zip(names, constants)))


def is_observed(script: Script) -> bool:
    """Whether the problem has anything to learn a correction from, if it needs to."""
    data = script.data
    if not script.corrections or any(map(is_measured, data.bcs)):
        return True
    # Older scripts state measurements as conditions at anchors inside the domain.
    points = data.train_x[: sum(data.num_bcs)]
    with plane_cross_products():
        on_edge = np.ravel(data.geom.on_boundary(points))
    if isinstance(data.geom, dde.geometry.GeometryXTime):
        on_edge |= data.geom.on_initial(points)
    return not on_edge.all()


def check_observations(script: Script) -> None:
    """Refuse a problem with unknowns and no conditions; warn of points that go unused."""
    data = script.data
    if not data.bcs and (script.corrections or script.functions or script.parameters):
        raise ValueError(NO_OBSERVATIONS)
    if data.num_domain and len(sourced_equations(data)) == script.equation_count:
        warn(
            "The `num_domain` collocation points are not used: an equation with "
            "SourceObservations is enforced only where its source is measured. Leave them out.",
            SetupWarning,
        )


def _check_variables(unknowns: Sequence[Any]) -> None:
    for unknown in unknowns:
        if isinstance(unknown, tf.Variable):
            _require_float("a dde.Variable that is to be learned", unknown.dtype.name)
        elif not isinstance(unknown, Parameter | Function):
            raise TypeError(
                f"`external_trainable_variables` holds {unknown!r}; expected dde.Variable, "
                "Parameter or Function."
            )


def _name(constant: Any, position: int) -> str:
    name = constant.name if isinstance(constant, Parameter) else constant.name.removesuffix(":0")
    return f"variable_{position}" if name == "Variable" else name


def _written(script: Script, x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
    try:
        return script.written(x, y)
    except TypeError as error:
        if "float32" in str(error) and "float64" in str(error):
            raise TypeError(
                "The equation mixes float32 and float64. dde.Variable(1.0) is float32 whatever "
                f"the default: give it dtype={dde.config.default_float()!r}, or use Parameter."
            ) from error
        raise
    except NotImplementedError as error:
        if "symbolic" in str(error) and "numpy" in str(error).lower():
            raise TypeError(
                "The equation calls NumPy on a tensor. Use tf.exp, tf.sin and the like there."
            ) from error
        raise


def _require_float(what: str, dtype: str) -> None:
    default = dde.config.default_float()
    if default not in ("float32", "float64"):
        raise NotImplementedError(f"{default} is not supported; use float32 or float64.")
    if dtype != default:
        raise TypeError(
            f"DeepXDE's default float is {default}, but {what} is in {dtype}. Call "
            "dde.config.set_default_float first of all, before any network is built, and give "
            f"each dde.Variable dtype={default!r}."
        )


def build(net: Net, inputs: Any, what: str) -> int:
    """Create a Keras net's weights and return the number of its outputs."""
    if not isinstance(net, Perceptron | Spline | tf.keras.layers.Layer):
        raise TypeError(f"{what} must be a network such as dde.nn.FNN, but is {net!r}.")
    if isinstance(net, dde.nn.DeepONet | dde.nn.DeepONetCartesianProd | dde.nn.PODDeepONet):
        raise NotImplementedError(f"Operator learning ({type(net).__name__}) is not supported.")
    for layer in getattr(net, "layers", []):
        _require_float(what, layer.dtype)
    if isinstance(net, Spline) and is_untransformed(net):
        return net.outputs

    shapes = []
    trace(lambda: shapes.append(net(tf.identity(inputs), training=False).shape))
    return shapes[-1][-1]


def _check_indices(script: Script) -> None:
    if max(script.forced_equations, default=0) >= script.equation_count:
        raise ValueError(
            f"`process_noise` is {list(script.forced_equations)}, out of range: the equation "
            f"returns {script.equation_count} residual(s). Count them from 0."
        )
    for index, condition in enumerate(script.data.bcs):
        name = condition_name(index, condition)
        if isinstance(condition, SourceObservations):
            if condition.equation >= script.equation_count:
                raise ValueError(
                    f"`equation` of {name} is {condition.equation}, out of range: the equation "
                    f"returns {script.equation_count} residual(s). Count them from 0."
                )
        elif not 0 <= getattr(condition, "component", 0) < script.component_count:
            raise ValueError(
                f"`component` of {name} is {condition.component}, out of range: the net has "
                f"{script.component_count} output(s). Count them from 0."
            )
        if is_measured(condition):
            _require_float(name, condition.values.dtype.name)


def _correction(
    script: Script, spec: Discrepancy, inputs: tuple[str, ...], name: str
) -> Correction:
    name = spec.name or name
    targets = targets_of(spec, script.equation_count, script.data.bcs)
    if targets[0][0] == "condition" and isinstance(
        script.data.bcs[targets[0][1]], SourceObservations
    ):
        raise ValueError("`condition` names SourceObservations; correct their equation instead.")
    net, count = spec.net, 1 if spec.factors else len(targets)
    columns = spec.inputs or coordinate_inputs(script.coordinates)
    if spec.auto:
        columns, inputs = candidate_inputs(script)
    if net is None:
        net = Perceptron(name, len(inputs), spec.hidden, count)
    else:
        sample = np.ones((2, len(inputs)), dde.config.real(np))
        if (outputs := build(net, sample, "`net` of the Discrepancy")) != count:
            raise ValueError(
                f"`net` of the Discrepancy has {outputs} output(s); expected {count}, one "
                "for each term that it adds."
            )
    return Correction(
        name,
        columns,
        inputs,
        tuple(targets),
        net,
        spec.inputs is None and not spec.auto,
        spec.penalty,
        orthogonal=spec.orthogonal,
        origin=None if spec is EVERY_EQUATION else spec,
        factors=spec.factors,
        auto=spec.auto,
    )
