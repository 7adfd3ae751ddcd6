"""Which representations a model can have: its own, and those that may take its net's place."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import deepxde as dde
import numpy as np

from ..graphs.assembly import build
from ..graphs.joint import SOLUTION, Joint, feature_transform, output_transform
from ..graphs.layout import Layout
from ..graphs.spline import NoSpline, Spline, at_new_points, box_of
from ..graphs.tracing import storage
from ..numerics.arrays import Array
from .mesh import Mesh
from .net import NetSpace
from .scheme import Scheme
from .space import Space
from .spline import SplineSpace

_WIDEST = 96


def space_of(layout: Layout) -> Space:
    """The problem as it is stated."""
    return SplineSpace(Scheme(layout)) if isinstance(layout.joint.net, Spline) else NetSpace(layout)


def spline_for(home: Space) -> SplineSpace:
    """The same problem with a spline under the net's output transform, or NoSpline."""
    net = home.joint.net
    box_of(home.joint.data.geom)
    spline = Spline(home.joint.component_count)
    spline.apply_output_transform(output_transform(net))
    joint = _with_net(home.joint, spline)
    with at_new_points():
        space = SplineSpace(Scheme(Layout(joint)), trusted=home.trusted)
        if space.unlearned() & {id(storage(variable)) for variable in net.trainable_variables}:
            raise NoSpline("the problem calls the net itself")
    return space


def wider(home: Space, hidden: Sequence[int] | None = None) -> NetSpace:
    """The same problem with a plain net, by default twice as wide, under the same transforms."""
    net, layers = home.joint.net, [part for part in home.layout.owned(SOLUTION) if part.dense]
    if hidden is None:
        first = sum(part.shape[1] for part in layers if part.first)
        hidden = [int(np.clip(2 * first, 48, _WIDEST)), 32]
    outputs = sum(part.shape[1] for part in layers if part.last)
    own = dde.nn.FNN([home.joint.data.geom.dim, *hidden, outputs], "tanh", "zeros")
    own.apply_feature_transform(feature_transform(net))
    own.apply_output_transform(output_transform(net))
    build(own, home.points[:2], "`net`")
    return NetSpace(Layout(_with_net(home.joint, own)), home.trusted)


def rebuilt(home: Space, description: dict[str, Array]) -> Space:
    """The space that gave this `description`, for the same model."""
    if "hidden" in description:
        return wider(home, description["hidden"].tolist())
    space = home if isinstance(home, SplineSpace) else spline_for(home)
    breaks = [description[f"breaks/{axis}"] for axis in range(len(description) - 1)]
    if not np.allclose(
        [[own[0], own[-1]] for own in breaks], np.transpose(box_of(home.joint.data.geom)), 1e-6, 0
    ):
        raise NoSpline("the geometry is another")
    return space.on(Mesh(space.mesh.form, breaks, float(description["softness"])))


def _with_net(joint: Joint, net: Any) -> Joint:
    return replace(joint, net=net).with_frozen()
