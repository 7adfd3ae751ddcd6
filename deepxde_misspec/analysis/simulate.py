"""Solve the corrected equation forward, under new conditions."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import progress_bar
from ..fitting.annealing import fit_net
from ..fitting.objective import Objective, State
from ..fitting.result import MAX_STEPS, MET, Fit
from ..graphs.assembly import assemble
from ..graphs.evaluation import SOLUTION_VALUES, SOURCE
from ..graphs.joint import SOLUTION, Joint
from ..graphs.layout import Layout
from ..inference.diagnostics import NOT_CONVERGED, Diagnostics
from ..inference.draws import Draws, spaced
from ..inference.laplace import as_posterior
from ..inference.posterior import Posterior, announced, sampled_of
from ..inference.sampled import Sampled
from ..numerics.arrays import Array
from ..numerics.levenberg import minimise
from ..problem.arguments import as_integer
from ..problem.pde import corrected_copy
from ..problem.perceptron import Perceptron
from ..spaces.features import LEAST_SHARPNESS
from ..spaces.net import NetSpace
from ..spaces.space import Space
from .transfer import transfer_doubts

_TOLERANCE = 1e-5
_PROBE = 0.01  # the fraction of a step over which its linear effect is taken
_DRAW_STEPS = 60


def simulate(
    posterior: Any,
    data: Any,
    *,
    draws: int = 50,
    net: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> Posterior:
    """Solve the corrected equation under new conditions, once for each draw.

    It warns where the solution leaves the range of inputs on which the term was learned,
    and where an s of the coordinates alone is put on another solution.

    Parameters
    ----------
    posterior : Posterior, Law or CorrectedModel
        Supplies the discrepancy, the functions and the parameters.
    data : dde.data.PDE or dde.data.TimePDE
        Your equation as you wrote it, without the correction, with its new initial values,
        forcing or time span, and with collocation points. Unknowns are matched by name.
    draws : int
        How many of the posterior's draws to solve for.
    net : dde.nn.NN, optional
        The network for the new solution. By default one is sized for the problem.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    """
    draws, rng = as_integer("draws", draws, 2), np.random.default_rng(as_integer("seed", seed))
    data = corrected_copy(data, None, getattr(data, "unknowns", None))
    if not data.bcs and net is None:
        raise ValueError("`data` has no conditions; give it initial or boundary values.")
    posterior = as_posterior(getattr(posterior, "_posterior", posterior), seed, progress)
    source = sampled_of(posterior)
    learned = source.draws.values(spaced(len(source.draws), draws))
    with progress_bar("simulate", len(learned), progress, "draw") as bar:
        space, base, doubts = _solved_at_centre(source, data, net, rng)
        solved = []
        with space.threads():
            for values in learned:
                solved.append(_solved_for(space, base, _carried(source, values, space.layout)))
                bar.update()
    good = [values for values in solved if values is not None]
    centre = base.state.values
    if not posterior.diagnostics.converged:
        doubts.append(NOT_CONVERGED)
    if len(good) < len(solved):
        doubts.append(
            f"{len(solved) - len(good)} of {len(solved)} draws could not be solved and are left "
            "out, so the band is too narrow. They may blow up; shorten the time span."
        )
    result = Draws(centre, np.array(good or [centre]) - centre)
    warnings = (*doubts, *transfer_doubts(source, space, centre))
    diagnostics = Diagnostics(
        "simulate", len(result), not doubts, warnings, failed=len(solved) - len(good)
    )
    return announced(Posterior(Sampled(base, result), diagnostics))


def _solved_at_centre(
    source: Sampled, data: Any, net: Any, rng: np.random.Generator
) -> tuple[Space, Fit, list[str]]:
    """Solve for the posterior's centre, with sharper and wider nets until one will do."""
    stretch = np.max(
        np.ptp(data.train_x, axis=0) / np.maximum(np.ptp(source.space.points, axis=0), 1e-300)
    )
    sharpness = float(np.clip(source.fit.sharpness * min(stretch, 40) ** 0.7, LEAST_SHARPNESS, 32))
    attempts = []
    for _ in range(3):
        width = int(np.clip(4 * sharpness * data.geom.dim, 32, 96))
        own = net or Perceptron(
            SOLUTION, data.geom.dim, [width, 32], source.space.joint.component_count
        )
        space, doubts = _problem(source, data, own)
        start = _carried(source, source.draws.centre, space.layout)
        with space.threads():
            result = fit_net(space, start, rng, MAX_STEPS, _TOLERANCE, sharpness=sharpness)
        error = _error(space, result)
        attempts.append((error, space, result))
        if error < MET / 2:
            break
        sharpness *= 2
    error, space, result = min(attempts, key=lambda attempt: attempt[0])
    if not error < MET:
        doubts.append(
            f"The forward solution or its residuals are off by about {error:.1%}. "
            "Give `data` more collocation points, shorten its time span, or pass a larger `net`."
        )
    return space, result, doubts


def _problem(source: Sampled, data: Any, net: Any) -> tuple[NetSpace, list[str]]:
    """The new problem with the learned terms attached and held, and what had to be left out."""
    old, new = source.space.joint, assemble(data, net)
    if (new.equation_count, data.geom.dim) != (old.equation_count, old.data.geom.dim):
        raise ValueError(
            f"`data` has {new.equation_count} equation(s) in {data.geom.dim} coordinate(s); "
            f"expected {old.equation_count} in {old.data.geom.dim}, as in the fitted model."
        )
    for name in (*new.parameters, *(function.name for function in new.functions)):
        if name not in (*old.parameters, *old.terms):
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
                f"The discrepancy {correction.name!r} is not applied, because its condition is not "
                "among those of `data`. Pass the same condition object to apply it."
            )
    # The learned terms may close over the old objects, and the new equation over new ones.
    shadowed = {
        f"{n} (as learned)": p
        for n, p in old.parameters.items()
        if new.parameters.get(n, p) is not p
    }
    functions = {function.name: function for function in (*old.functions, *new.functions)}
    joint: Joint = replace(
        new,
        corrections=tuple(replace(c, penalty=0.0) for c in corrections),
        functions=tuple(functions.values()),
        parameters={**old.parameters, **new.parameters, **shadowed},
        stand_ins=old.stand_ins,
        outside_equation=new.outside_equation.union(
            functions.keys() - {f.name for f in new.functions}
        ),
    )
    layout = Layout(joint, only_solution=True)
    if source.draws.linear:
        layout = layout.linearised(
            _carried(source, source.draws.centre, layout), list(joint.terms)[1:]
        )
    space = NetSpace(layout)
    if not any(block.equation is not None for block in space.blocks):
        raise ValueError("`data` has no collocation points; give it `num_domain`.")
    if space.unlearned() - source.space.unlearned():
        doubts.append(
            "`data` uses a trainable variable that was not learned, at its present value. Use the "
            "fitted model's own variable, or list the new one in a CorrectedPDE's `unknowns`."
        )
    return space, doubts


def _carried(source: Sampled, values: Array, layout: Layout) -> Array:
    """A vector for the new layout that holds the learned terms of one draw."""
    carried = layout.read()
    for owner in {part.owner for part in layout.parts} - {SOLUTION}:
        own = values[source.space.layout.span(owner.removesuffix(" (as learned)"))]
        if len(own) != len(carried[layout.span(owner)]):
            raise ValueError(f"{owner!r} of `data` differs in size from the one that was learned.")
        carried[layout.span(owner)] = own
    return carried


def _error(space: Space, result: Fit) -> float:
    """The largest relative error: of an exact block, an equation at new points, or the solution."""
    values, sizes = result.state.values, result.state.sizes
    r, errors = space.residuals(values), [0.0]
    between = space.joint.data.geom.random_points(250, random="Halton")
    for block, size in zip(space.blocks, sizes):
        if block.exact:
            errors.append(np.sqrt(np.mean(r[block.rows] ** 2)) / size)
        if block.equation is not None and not block.measured:
            residual = space.evaluator(SOURCE, values, between)[:, block.equation]
            errors.append(np.mean(abs(residual)) / size)
    errors.append(_solution_error(space, result.state, between))
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _solution_error(space: Space, state: State, x: Array) -> float:
    """How far the solution would move, against its range, if the misfit that is left were removed.

    A small residual can add up to a large error over a long time span.
    """
    objective = Objective(space, replace(state, tolerance=state.tolerance / 30))
    step = objective.linearise(state.z).step(objective.residual(state.z), 0 * state.z)
    here, near = (
        space.evaluator(SOLUTION_VALUES, state.prior.values(state.z + fraction * step), x)
        for fraction in (0, _PROBE)
    )
    scale = np.maximum(np.ptp(here, axis=0), 1e-3 * abs(here).max(axis=0)) + 1e-300
    return float(np.max(np.sqrt(np.mean((near - here) ** 2, axis=0)) / scale) / _PROBE)


def _solved_for(space: Space, base: Fit, held: Array) -> Array | None:
    """The values that solve one draw's equation, from the centre's solution; None on failure."""
    state, free = base.state, space.layout.free_size
    prior = replace(state.prior, centre=np.r_[state.prior.centre[:free], held[free:]])
    z = state.z
    # A loose tolerance first lets a solution that has moved far be reached in a few steps.
    for tolerance in (max(state.tolerance, 3e-3), max(state.tolerance, 3e-5)):
        objective = Objective(
            space, replace(state, prior=prior, tolerance=tolerance), anchor=state.z
        )
        try:
            descent = minimise(objective, z, _DRAW_STEPS, 0.0, 3.0)
        except FloatingPointError:
            return None
        z = descent.z
    allowed = max(MET / tolerance, 3.0)
    return prior.values(z) if np.sqrt(np.mean(descent.r**2)) < allowed else None
