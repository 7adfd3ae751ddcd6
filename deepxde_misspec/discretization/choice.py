"""Which representations a model can have: its own, and those that may take its net's place."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._archive import under
from .._backend import dde
from .._types import Net
from ..backend.assembly import build
from ..backend.basis import BasisTerm
from ..backend.joint import SOLUTION, Joint, feature_transform, output_transform
from ..backend.layout import Layout
from ..backend.network.corners import CornerFeatures
from ..backend.spline import NoSpline, Spline, at_new_points, box_of
from ..backend.tracing import storage
from ..linalg.arrays import Array
from ..problem.discrepancy import Correction
from ..problem.perceptron import Perceptron
from .base import Discretization
from .collocation.bases import function_named, with_terms
from .collocation.mesh import Mesh
from .collocation.scheme import Scheme
from .collocation.spline import Collocation
from .network.net import NetworkDiscretization

_WIDEST = 96  # units of a first layer, since a step costs the cube of the weights
# A net that is sized for Adam has far more weights than least squares needs.
MOST_WEIGHTS, _NARROW = 3500, 20
_FORMER_NODES = {1: 4, 2: 3, 3: 2}  # by the number of axes, in files that do not say


def space_of(layout: Layout) -> Discretization:
    """The problem as it is stated."""
    return (
        Collocation(Scheme(layout))
        if isinstance(layout.joint.net, Spline)
        else NetworkDiscretization(layout)
    )


def spline_for(home: Discretization) -> Collocation:
    """The same problem with a spline under the net's output transform, or NoSpline."""
    net = home.joint.net
    box_of(home.joint.data.geom)
    if home.joint.calls_net:
        raise NoSpline("the problem calls the net itself")
    spline = Spline(home.joint.component_count)
    spline.apply_output_transform(output_transform(net))
    joint = _with_net(home.joint, spline)
    with at_new_points():
        space = Collocation(Scheme(Layout(joint)), trusted=home.trusted)
        if space.unlearned() & {id(storage(variable)) for variable in net.trainable_variables}:
            raise NoSpline("the problem calls the net itself")
    return space


def with_plain_net(
    home: Discretization, hidden: Sequence[int] | None = None, corners: Array | None = None
) -> NetworkDiscretization:
    """The same problem with a plain net, by default twice as wide, under the same transforms.

    It gets inputs for the singularities at any `corners`. A very large s is narrowed.
    """
    net, layers = home.joint.net, [part for part in home.layout.owned(SOLUTION) if part.dense]
    if hidden is None:
        first = sum(part.shape[1] for part in layers if part.first)
        hidden = [int(np.clip(2 * first, 48, _WIDEST)), 32]
    outputs = sum(part.shape[1] for part in layers if part.last)
    plain_net = dde.nn.FNN([home.joint.data.geom.dim, *hidden, outputs], "tanh", "zeros")
    features = feature_transform(net)
    plain_net.apply_feature_transform(
        features if corners is None else CornerFeatures(features, corners)
    )
    plain_net.apply_output_transform(output_transform(net))
    build(plain_net, home.points[:2], "`net`")
    corrections = tuple(
        replace(c, term=_narrow(home, c)) if _is_too_large(home, c) else c
        for c in home.joint.corrections
    )
    joint = replace(home.joint, corrections=corrections)
    return NetworkDiscretization(Layout(_with_net(joint, plain_net)), home.trusted)


def _is_too_large(home: Discretization, correction: Correction) -> bool:
    span = home.layout.span(correction.name)
    return isinstance(correction.term, Perceptron) and span.stop - span.start > MOST_WEIGHTS


def _narrow(home: Discretization, correction: Correction) -> Perceptron:
    """As deep as the user's s, which can therefore hold it exactly."""
    *hidden, outputs = (part.shape[1] for part in home.layout.owned(correction.name))
    hidden = [min(width, _NARROW) for width in hidden]
    return Perceptron(correction.name, len(correction.input_names), hidden, outputs)


def rebuilt(home: Discretization, description: dict[str, Array]) -> Discretization:
    """The space that gave this `description`, for the same model."""
    if "hidden" in description:
        return with_plain_net(home, description["hidden"].tolist(), description.get("corners"))
    space = home if isinstance(home, Collocation) else spline_for(home)
    if described := under("basis", description):
        joint, factors = space.joint, under("factors", description)
        terms = {
            name: BasisTerm.described(
                str(text), joint.terms[name].inputs, function_named(joint, name)
            )
            for name, text in described.items()
        }
        corrections = [
            replace(c, factors=tuple(factors[c.name].tolist()))
            if c.auto and c.name in factors
            else c
            for c in joint.corrections
        ]
        space = space.for_joint(with_terms(replace(joint, corrections=tuple(corrections)), terms))
    breaks = [description[f"breaks/{axis}"] for axis in range(len(under("breaks", description)))]
    if not np.allclose(
        [[knots[0], knots[-1]] for knots in breaks],
        np.transpose(box_of(home.joint.data.geom)),
        1e-6,
        0,
    ):
        raise NoSpline("the geometry is another")
    form = replace(space.mesh.form, nodes=int(description.get("nodes", _FORMER_NODES[len(breaks)])))
    space = space.on(Mesh(form, breaks, float(description["softness"])))
    return space.with_forces(description["forced"].tolist()) if "forced" in description else space


def _with_net(joint: Joint, net: Net) -> Joint:
    return replace(joint, net=net).with_frozen()
