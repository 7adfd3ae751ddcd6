"""Solve the corrected equation forward, under new conditions."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import progress_bar
from ..fitting.report import NOT_FOLLOWED, misfit_doubts, representation_doubts
from ..fitting.result import MAX_STEPS, MET, Fit, Trail
from ..fitting.schedule import fit_in
from ..graphs.assembly import assemble
from ..graphs.joint import SOLUTION, Joint
from ..graphs.layout import Layout
from ..graphs.spline import NoSpline, Spline
from ..inference.diagnostics import NOT_CONVERGED, Diagnostics
from ..inference.draws import Draws, spaced
from ..inference.laplace import as_posterior
from ..inference.posterior import Posterior, announced, sampled_of, sensors_in
from ..inference.sampled import Sampled
from ..numerics.arrays import Array
from ..problem.arguments import as_integer
from ..problem.pde import corrected_copy
from ..problem.perceptron import Perceptron
from ..spaces.choice import space_of
from ..spaces.features import LEAST_SHARPNESS
from ..spaces.space import Space
from .forward import forward_error, solved_for
from .transfer import transfer_doubts

_TOLERANCE = 1e-5
_INHERITED = (NOT_FOLLOWED, "Another minimum")  # the warnings of a fit that a forecast repeats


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
        forcing or time span, and with collocation points if no spline applies. Unknowns are
        matched by name.
    draws : int
        How many of the posterior's draws to solve for.
    net : dde.nn.NN, optional
        The network for the new solution. By default it is a spline where one applies, and else
        a net that is sized for the problem.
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
    source = _run_for(sampled_of(posterior), data)
    chosen = spaced(len(source.draws), draws)
    learned = source.draws.values(chosen)
    with progress_bar("simulate", len(learned), progress, "draw") as bar:
        base, doubts = _solved_at_centre(source, data, net, rng)
        space = base.space
        solved = []
        with space.threads():
            for values in learned:
                solved.append(solved_for(base, _carried(source, values, space.layout)))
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
    inherited = [w for w in posterior.diagnostics.warnings if w.startswith(_INHERITED)]
    warnings = (*doubts, *transfer_doubts(source, space, centre), *inherited)
    diagnostics = Diagnostics(
        "simulate", len(result), not doubts, warnings, failed=len(solved) - len(good)
    )
    kept = chosen[[values is not None for values in solved]] if good else chosen[:1]
    own = posterior if source is sampled_of(posterior) else posterior[source.run.name]
    sensors = [sensor.at(kept) for sensor in sensors_in(own)]
    return announced(Posterior(Sampled(base, result), diagnostics, sensors=sensors))


def _run_for(whole: Sampled, data: Any) -> Sampled:
    """The run whose learned terms and unknowns the new problem is to get."""
    if len(whole.runs) == 1:
        return whole.runs[0]
    new = assemble(data, whole.runs[0].space.joint.net)
    wanted = dict(new.parameters) | {function.name: function for function in new.functions}

    def objects(run: Sampled) -> set[int]:
        return {id(u) for u in (*run.space.joint.parameters.values(), *run.space.joint.functions)}

    shared = [len(objects(run) & set(map(id, wanted.values()))) for run in whole.runs]
    runs = [run for run, count in zip(whole.runs, shared) if count == max(shared)]
    for name in (*wanted, *(c.name for run in runs for c in run.space.joint.corrections)):
        if len({run.run.owners.get(name) for run in runs}) > 1:
            raise ValueError(
                f"The experiments do not share {name!r}, so it is not clear whose to use. Choose "
                f"one, as in simulate(posterior[{runs[0].run.name!r}], data)."
            )
    return runs[0]


def _solved_at_centre(
    source: Sampled, data: Any, net: Any, rng: np.random.Generator
) -> tuple[Fit, list[str]]:
    """Solve for the posterior's centre: by a spline, or by sharper nets until one will do."""
    outputs = source.space.joint.component_count
    if isinstance(net, Spline) or (net is None and data.geom.dim < 3):
        try:
            fit, doubts = _solved(source, data, net or Spline(outputs), rng)
            if net is not None or (fit.converged and not fit.state.slack):
                return fit, doubts + misfit_doubts(fit) + representation_doubts(fit) + _open(fit)
        except (NoSpline, FloatingPointError):
            if net is not None:
                raise
    reach = np.ptp(data.train_x, axis=0) / np.maximum(np.ptp(source.space.points, axis=0), 1e-300)
    sharpness = source.fit.sharpness * min(reach.max(), 40) ** 0.7
    sharpness, attempts = float(np.clip(sharpness, LEAST_SHARPNESS, 32)), []
    for _ in range(3):
        width = int(np.clip(4 * sharpness * data.geom.dim, 32, 96))
        own = net or Perceptron(SOLUTION, data.geom.dim, [width, 32], outputs)
        fit, doubts = _solved(source, data, own, rng, sharpness)
        attempts.append((forward_error(fit), fit))
        if attempts[-1][0] < MET / 2:
            break
        sharpness *= 2
    error, fit = min(attempts, key=lambda attempt: attempt[0])
    if not error < MET:
        doubts.append(
            f"The forward solution or its residuals are off by about {error:.1%}. "
            "Give `data` more collocation points, shorten its time span, or pass a larger `net`."
        )
    return fit, doubts


def _solved(
    source: Sampled, data: Any, net: Any, rng: np.random.Generator, sharpness: float | None = None
) -> tuple[Fit, list[str]]:
    space, doubts = _problem(source, data, net)
    start, trail = _carried(source, source.draws.centre, space.layout), Trail(MAX_STEPS, None)
    least = _TOLERANCE if data.geom.dim == 1 or not space.square else 10 * _TOLERANCE
    with space.threads():
        return fit_in(space, start, rng, trail, least, sharpness=sharpness), doubts


def _open(fit: Fit) -> list[str]:
    """Whether the conditions leave the solution undetermined."""
    if sum(b.size for b in fit.space.blocks if not b.smooths) >= fit.space.layout.free_size:
        return []
    return [
        "`data` has fewer conditions than its equation needs, so the forecast is one solution of "
        "many. Give each output all its initial and boundary values."
    ]


def _problem(source: Sampled, data: Any, net: Any) -> tuple[Space, list[str]]:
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
    space = space_of(layout)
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
