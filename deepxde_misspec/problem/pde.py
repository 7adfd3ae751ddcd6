"""DeepXDE's PDE classes, with a discrepancy and unknowns."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._backend import dde, native
from .._messages import warn
from .._types import Condition, Geometry, PDEData
from ..linalg.arrays import Array
from ..linalg.markov import predecessors
from ..warnings import SetupWarning
from .arguments import Fixed, as_integer, as_list, as_points
from .discrepancy import Discrepancy
from .geometry import bounding_box, plane_cross_products
from .names import as_names, require_count
from .observations import Observations, SourceObservations, is_windowed
from .signal import Signal
from .unknowns import Function, Parameter

EVERY_EQUATION = Discrepancy()

_STATED = ("coordinates", "outputs", "process_noise")
_UNSUPPORTED = {
    dde.data.FPDE: "Fractional equations",
    dde.data.IDE: "Integral equations",
    dde.data.PDEOperator: "Operator learning problems",
    dde.data.PDEOperatorCartesianProd: "Operator learning problems",
    dde.data.Triple: "Operator learning problems",
    dde.data.TripleCartesianProd: "Operator learning problems",
    dde.data.Quadruple: "Operator learning problems",
    dde.data.QuadrupleCartesianProd: "Operator learning problems",
}


class _Corrected(Fixed, dde.data.PDE):
    """What the steady and the time-dependent problem share."""

    # Kept out of the instance's dict, which `corrected_copy` may share with a plain problem.
    __slots__ = ("bcs", "coordinates", "discrepancies", "outputs", "process_noise", "unknowns")
    _fixed = ("coordinates", "discrepancies", "outputs", "process_noise", "unknowns")

    def __init__(
        self,
        geometry: Geometry,
        pde: Callable[..., Any],
        conditions: Any,
        *args: Any,
        discrepancy: Any,
        unknowns: Any,
        coordinates: Any = None,
        outputs: Any = None,
        process_noise: Any = False,
        **kwargs: Any,
    ) -> None:
        conditions = native(as_list(conditions))
        self._state(geometry, pde, as_list(conditions), discrepancy, unknowns)
        self._describe(geometry, coordinates, outputs, process_noise)
        super().__init__(geometry, pde, as_list(conditions), *args, **kwargs)
        _check_signal(self)

    def _state(
        self, geometry: Geometry, pde: Any, conditions: list[Any], discrepancy: Any, unknowns: Any
    ) -> None:
        if not callable(pde):
            raise TypeError(f"`pde` must be a function of (x, y), but is {pde!r}.")
        self.discrepancies: tuple[Discrepancy, ...] = tuple(as_list(discrepancy))
        self.unknowns = tuple(native(as_list(unknowns)))
        if not all(isinstance(item, Discrepancy) for item in self.discrepancies):
            raise TypeError(
                f"`discrepancy` is {discrepancy!r}; expected a Discrepancy, a list of them or None."
                + " For its inputs, write Discrepancy(inputs=...)." * callable(discrepancy)
                + " Give a noise level by name, as noise=." * isinstance(discrepancy, float | str)
            )
        for unknown in self.unknowns:
            if not isinstance(unknown, Parameter | Function | tf.Variable):
                raise TypeError(
                    f"`unknowns` holds {unknown!r}; expected Parameter, Function or dde.Variable."
                )
        names = [condition_name(index, condition) for index, condition in enumerate(conditions)]
        for name, condition in zip(names, conditions):
            _check_points(geometry, condition, name)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"Two conditions have the `name` {repeated[0]!r}; rename one.")

    def _describe(
        self, geometry: Geometry, coordinates: Any, outputs: Any, process_noise: Any
    ) -> None:
        whole = isinstance(process_noise, bool | np.bool_) or process_noise is None
        listed = [] if whole else [as_integer("process_noise", i) for i in as_list(process_noise)]
        self.process_noise = bool(process_noise) if whole else tuple(sorted(set(listed)))
        if self.process_noise and geometry.dim > 1:
            raise NotImplementedError(
                "`process_noise` is for ODEs. In a PDE, allow for the model's error with a "
                "Discrepancy, or with Noise(correlated=True) at each sensor."
            )
        self.coordinates = as_names("coordinates", coordinates)
        self.outputs = as_names("outputs", outputs)
        require_count("coordinates", self.coordinates, geometry.dim, "coordinate, with time last")

    def train_points(self) -> Array:
        """As in DeepXDE."""
        with plane_cross_products():
            return super().train_points()

    def test_points(self) -> Array:
        """As in DeepXDE."""
        with plane_cross_products():
            return super().test_points()

    def bc_points(self) -> Array:
        """As in DeepXDE, whose conditions fail on no points at all. A `Spline` needs none."""
        if len(self.train_x_all):
            with plane_cross_products():
                return super().bc_points()
        none = self.train_x_all
        placed = [bc.collocation_points(none) if is_measured(bc) else none for bc in self.bcs]
        self.num_bcs = [len(points) for points in placed]
        self.train_x_bc = np.vstack([none, *placed])
        return self.train_x_bc

    def losses(
        self,
        targets: Any,
        outputs: tf.Tensor,
        loss_fn: Any,
        inputs: tf.Tensor,
        model: Any,
        aux: Any = None,
    ) -> list[tf.Tensor]:
        """One loss for each equation and each condition, in DeepXDE's order."""
        if (losses := getattr(model, "_losses", None)) is None:
            raise TypeError("A corrected problem needs a CorrectedModel, not a plain dde.Model.")
        try:
            return losses(inputs, outputs, loss_fn)
        finally:
            dde.grad.clear()


class CorrectedPDE(_Corrected):
    """A `dde.data.PDE` whose equation may be wrong. It takes all of that class's arguments.

    Parameters
    ----------
    discrepancy : Discrepancy, list of Discrepancy, or None
        What is added to the residuals. By default one network of the coordinates, with an
        output for every equation. None fits the equation as it is written.
    unknowns : list of Parameter, Function and dde.Variable, optional
        What else is to be learned. A `Parameter` or `Function` that the equation or a condition
        uses is found without this; a `dde.Variable` is not.
    coordinates, outputs : list of str, optional
        The names of the columns of x and of the solution, which equations, formulas, reports and
        plots then use. By default t, or x and t; and u, or u0, u1...
    process_noise : bool or list of int
        For an ODE: a white random force of estimated size acts on every equation, or on those
        listed. The path is integrated out, and `simulate` draws the force too.

    Attributes
    ----------
    discrepancies, unknowns : tuple
        What was given, read-only.
    """

    def __init__(
        self,
        geometry: Geometry,
        pde: Callable[..., Any],
        bcs: Any,
        *args: Any,
        discrepancy: Any = EVERY_EQUATION,
        unknowns: Any = None,
        coordinates: Any = None,
        outputs: Any = None,
        process_noise: Any = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            geometry,
            pde,
            bcs,
            *args,
            discrepancy=discrepancy,
            unknowns=unknowns,
            coordinates=coordinates,
            outputs=outputs,
            process_noise=process_noise,
            **kwargs,
        )


class CorrectedTimePDE(_Corrected, dde.data.TimePDE):
    """A `dde.data.TimePDE` whose equation may be wrong. See `CorrectedPDE`."""

    def __init__(
        self,
        geometryxtime: Geometry,
        pde: Callable[..., Any],
        ic_bcs: Any,
        *args: Any,
        discrepancy: Any = EVERY_EQUATION,
        unknowns: Any = None,
        coordinates: Any = None,
        outputs: Any = None,
        process_noise: Any = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            geometryxtime,
            pde,
            ic_bcs,
            *args,
            discrepancy=discrepancy,
            unknowns=unknowns,
            coordinates=coordinates,
            outputs=outputs,
            process_noise=process_noise,
            **kwargs,
        )


def corrected_copy(
    data: PDEData,
    discrepancy: Any,
    unknowns: Any,
    conditions: Any = None,
    *,
    linked: bool = False,
    **stated: Any,
) -> PDEData:
    """The corrected problem with the same points as `data`.

    If `linked`, the two go on sharing their points: `add_anchors` on either reaches both.
    `stated` are further arguments of a corrected problem, by default those of `data`.
    """
    require_supported(data)
    kind: type = CorrectedTimePDE if isinstance(data, dde.data.TimePDE) else CorrectedPDE
    if isinstance(data, _Corrected):
        kind = type(data)
    elif type(data) not in (dde.data.PDE, dde.data.TimePDE):
        kind = type(f"Corrected{type(data).__name__}", (kind, type(data)), {})
    copy: Any = object.__new__(kind)
    copy.__dict__ = vars(data) if linked else dict(vars(data))
    bcs = data.bcs if conditions is None else conditions
    copy.bcs = bcs if linked else list(bcs)
    copy._state(data.geom, data.pde, copy.bcs, discrepancy, unknowns)  # noqa: SLF001
    arguments = {n: getattr(data, n, None) if stated.get(n) is None else stated[n] for n in _STATED}
    copy._describe(data.geom, **arguments)  # noqa: SLF001
    _check_signal(copy)
    return copy


def sharing_points(data: PDEData, timed: bool) -> PDEData:
    """A problem of another backend, with the twins of its conditions and without a discrepancy."""
    twin: Any = object.__new__(CorrectedTimePDE if timed else CorrectedPDE)
    twin.__dict__, twin.bcs = vars(data), native(list(data.bcs))
    twin._state(data.geom, data.pde, twin.bcs, None, None)  # noqa: SLF001
    twin._describe(data.geom, None, None, False)  # noqa: SLF001
    return twin


def require_supported(data: PDEData) -> None:
    """Refuse, by name, the problems whose residual is not pointwise in one solution."""
    for kind, name in _UNSUPPORTED.items():
        if isinstance(data, kind):
            raise NotImplementedError(
                f"{name} ({type(data).__name__}) are not supported; expected a dde.data.PDE or "
                "dde.data.TimePDE."
            )
    if not isinstance(data, dde.data.PDE):
        raise TypeError(f"`data` is {type(data).__name__}; expected a dde.data.PDE or TimePDE.")
    if type(data).losses not in (dde.data.PDE.losses, _Corrected.losses):
        raise NotImplementedError(
            f"{type(data).__name__} overrides `losses`, which the correction replaces. State the "
            "extra terms as equations or as dde.icbc.OperatorBC."
        )


def require_plan(data: PDEData) -> None:
    """For the argument of `simulate`."""
    if not isinstance(data, dde.data.Data):
        raise TypeError(
            f"`data` is {type(data).__name__}; expected a dde.data.PDE or TimePDE. To go on from "
            "the record, give the last time as `until=`, and your times to the result's `predict`."
        )


def points_of(plans: Sequence[Any], points: Any) -> list[Array]:
    """For the arguments of `suggest`: where each plan is measured."""
    for plan in plans:
        require_supported(plan)
    apart = isinstance(points, list | tuple) and len(points) == len(plans)
    apart = apart and all(
        np.ndim(x) > (plan.geom.dim > 1) and np.size(x) > 1 for x, plan in zip(points, plans)
    )
    found = [
        as_points("points", points[i] if apart else points, plan.geom.dim)
        for i, plan in enumerate(plans)
    ]
    for number, (plan, x) in enumerate(zip(plans, found)):
        if not plan.bcs:
            raise ValueError(
                f"Plan {number} has no conditions; give it initial or boundary values."
            )
        if not (inside := contains(plan.geom, x)).all():
            raise ValueError(
                f"`points` holds {x[~inside][0]}, outside the geometry of plan {number}. Widen "
                "that, or give a list with the points of each plan."
            )
    return found


def is_measured(condition: Condition) -> bool:
    """Whether a condition holds values at given points."""
    return isinstance(condition, dde.icbc.PointSetBC | dde.icbc.PointSetOperatorBC)


def condition_name(index: int, condition: Condition) -> str:
    """How messages and reports refer to the condition at this index of the user's list."""
    named = isinstance(condition, Observations | SourceObservations) and condition.name
    return named or f"{type(condition).__name__} {index}"


def sourced_equations(data: PDEData) -> set[int]:
    """The equations that are written without their source, and so have no collocation points."""
    return {bc.equation for bc in data.bcs if isinstance(bc, SourceObservations)}


def _check_signal(data: PDEData) -> None:
    if isinstance(data.auxiliary_var_fn, Signal):
        time = getattr(data.geom, "timedomain", data.geom)
        data.auxiliary_var_fn.require_covers(np.asarray(time.bbox, float)[:, -1])


def _check_points(geometry: Geometry, condition: Condition, name: str) -> None:
    if not hasattr(condition, "collocation_points"):
        raise TypeError(f"{name} is no condition; expected Observations or one of dde.icbc.")
    if not is_measured(condition):
        return
    points = condition.points
    if points.ndim != 2 or points.shape[1] != geometry.dim:
        raise ValueError(
            f"`points` of {name} has shape {points.shape}; expected (N, {geometry.dim}), one "
            "column for each coordinate of the geometry, with time last."
        )
    if condition.values.shape.num_elements() not in (1, len(points)):
        raise ValueError(
            f"`values` of {name} has shape {condition.values.shape}; expected "
            f"({len(points)}, 1), one for each point. Give each component its own condition."
        )
    if not (np.isfinite(points).all() and np.isfinite(condition.values).all()):
        raise ValueError(f"{name} holds NaN or infinity in `points` or `values`; drop those rows.")
    if getattr(getattr(condition, "errors", None), "correlated", False) is True:
        timed = geometry.dim == 1 or isinstance(geometry, dde.geometry.GeometryXTime)
        if not (timed and np.isfinite(predecessors(points, np.ones(len(points), bool))[1]).any()):
            raise ValueError(
                f"The Noise of {name} is `correlated`, which means in time at each sensor, but no "
                "place has readings at two times. Leave `correlated` out."
            )
    if is_windowed(condition):
        first, (low, high) = (points[:, -1] - condition.window).min(), bounding_box(geometry)
        if first < low[-1] - 1e-6 * (high[-1] - low[-1]):
            raise ValueError(
                f"A `window` of {name} starts at {first:g}, before the geometry does at "
                f"{low[-1]:g}. Each point is the end of its window. Widen the geometry, or drop "
                "that row."
            )
    outside = ~contains(geometry, points)
    if outside.any():
        warn(
            f"{outside.sum()} of the points of {name} lie outside the geometry, first "
            f"{points[outside][0]}. The equation is not enforced there: a net still fits them, "
            "and a Spline refuses them. Widen the geometry; or check their units, the order of "
            "their columns, and that `points` and `values` are not swapped.",
            SetupWarning,
        )


def contains(geometry: Geometry, points: Array) -> Array:
    """Which points lie in the geometry or on its boundary."""
    if isinstance(geometry, dde.geometry.GeometryXTime):
        in_space = contains(geometry.geometry, points[:, :-1])
        return in_space & contains(geometry.timedomain, points[:, -1:])
    cloud = isinstance(geometry, dde.geometry.PointCloud)  # it knows no points but its own
    low, high = bounding_box(geometry)
    margin = 1e-6 * (high - low) + np.finfo(points.dtype).eps * np.maximum(abs(low), abs(high))
    in_box = ((points >= low - margin) & (points <= high + margin)).all(axis=1)
    if cloud:
        return in_box
    points = np.clip(points, low, high)
    with plane_cross_products():
        return in_box & (np.ravel(geometry.inside(points)) | np.ravel(geometry.on_boundary(points)))
