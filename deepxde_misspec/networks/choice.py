"""Which representations a model can have: its own, and those that may take its net's place."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._archive import under
from .._backend import dde
from .._types import Net
from ..backend.assembly import build
from ..backend.code import SplineScript, script_of
from ..backend.layout import Layout
from ..backend.script import Script, feature_transform, output_transform
from ..backend.spline import Spline
from ..backend.tracing import storage
from ..discretization.base import Discretization
from ..discretization.collocation.mesh import Mesh
from ..discretization.collocation.refusal import NoSpline, at_new_points, box_of
from ..discretization.collocation.scheme import Scheme
from ..discretization.collocation.spline import Collocation
from ..linalg.arrays import Array
from ..problem.forms import Correction, Expansion
from ..problem.formulation import SOLUTION
from ..problem.perceptron import Perceptron
from .features import CornerFeatures
from .net import NetworkDiscretization

_WIDEST = 96  # units of a first layer, since a step costs the cube of the weights
# A net that is sized for Adam has far more weights than least squares needs.
MOST_WEIGHTS, _NARROW = 3500, 20
_FORMER_NODES = {1: 4, 2: 3, 3: 2}  # by the number of axes, in files that do not say


def space_of(layout: Layout) -> Discretization:
    """The problem as it is stated."""
    return (
        Collocation(Scheme(SplineScript(layout)))
        if isinstance(layout.script.net, Spline)
        else NetworkDiscretization(layout)
    )


def spline_for(home: Discretization) -> Collocation:
    """The same problem with a spline under the net's output transform, or NoSpline."""
    net = script_of(home).net
    box_of(home.problem.domain)
    if script_of(home).calls_net:
        raise NoSpline("the problem calls the net itself")
    spline = Spline(home.problem.component_count)
    spline.apply_output_transform(output_transform(net))
    script = _with_net(script_of(home), spline)
    with at_new_points():
        space = Collocation(Scheme(SplineScript(Layout(script))), trusted=home.trusted)
        if space.unlearned() & {id(storage(variable)) for variable in net.trainable_variables}:
            raise NoSpline("the problem calls the net itself")
    return space


def with_plain_net(
    home: Discretization, hidden: Sequence[int] | None = None, corners: Array | None = None
) -> NetworkDiscretization:
    """The same problem with a plain net, by default twice as wide, under the same transforms.

    It gets inputs for the singularities at any `corners`. A very large s is narrowed.
    """
    net, layers = script_of(home).net, [part for part in home.layout.owned(SOLUTION) if part.dense]
    if hidden is None:
        first = sum(part.shape[1] for part in layers if part.first)
        hidden = [int(np.clip(2 * first, 48, _WIDEST)), 32]
    outputs = sum(part.shape[1] for part in layers if part.last)
    plain_net = dde.nn.FNN([home.problem.dimension, *hidden, outputs], "tanh", "zeros")
    features = feature_transform(net)
    plain_net.apply_feature_transform(
        features if corners is None else CornerFeatures(features, corners)
    )
    plain_net.apply_output_transform(output_transform(net))
    build(plain_net, home.points[:2], "`net`")
    corrections = tuple(
        replace(c, term=_narrow(home, c)) if _is_too_large(home, c) else c
        for c in script_of(home).corrections
    )
    script = replace(script_of(home), corrections=corrections)
    return NetworkDiscretization(Layout(_with_net(script, plain_net)), home.trusted)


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
        problem, factors = space.problem, under("factors", description)
        terms = {
            name: Expansion.described(str(text), problem.terms[name].inputs)
            for name, text in described.items()
        }
        corrections = tuple(
            replace(c, factors=tuple(factors[c.name].tolist()))
            if c.auto and c.name in factors
            else c
            for c in problem.corrections
        )
        space = space.for_problem(replace(problem, corrections=corrections).with_terms(terms))
    breaks = [description[f"breaks/{axis}"] for axis in range(len(under("breaks", description)))]
    if not np.allclose(
        [[knots[0], knots[-1]] for knots in breaks],
        np.transpose(box_of(home.problem.domain)),
        1e-6,
        0,
    ):
        raise NoSpline("the geometry is another")
    form = replace(space.mesh.form, nodes=int(description.get("nodes", _FORMER_NODES[len(breaks)])))
    space = space.on(Mesh(form, breaks, float(description["softness"])))
    return space.with_forces(description["forced"].tolist()) if "forced" in description else space


def _with_net(script: Script, net: Net) -> Script:
    return replace(script, net=net).with_frozen()
