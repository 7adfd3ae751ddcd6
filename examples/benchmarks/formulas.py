"""How often `discover` puts the true formula first."""

import deepxde as dde
import numpy as np
import sympy
import trials
from scipy.optimize import least_squares
from trials import common, ode

import deepxde_misspec as dm

PROBLEMS = (
    "uptake",
    "swing",
    "predators",
    "drag",
    "stiffening",
    "heat_reaction",
    "nothing_missing",
)


def same_form(law, truth):
    """Whether the law can equal the truth, and has no more constants than the truth has numbers."""
    truth = sympy.parse_expr(truth)
    grid = np.random.default_rng(0).uniform(0.2, 2, (len(law.inputs), 30))
    grid[:, ::2] *= -1 if truth.has(sympy.Abs) else 1
    target = sympy.lambdify(law.inputs, truth)(*grid) + 0 * grid[0]
    names = list(law.intervals)
    if not names or len(names) > max(
        len(truth.atoms(sympy.Float)), len(sympy.Add.make_args(truth))
    ):
        return law.expression == truth
    formula = sympy.lambdify([law.inputs, names], law.template)
    start = [samples.mean for samples in law.constants.values()]
    with np.errstate(all="ignore"):
        best = least_squares(lambda c: np.nan_to_num(formula(grid, c) - target), start)
    return bool(truth != 0 and np.abs(best.fun).max() < 1e-5)


def rank_of(laws, truth):
    """The place of the true form among the laws, counted from 1; 0 if it is not there."""
    return next((rank for rank, law in enumerate(laws, 1) if same_form(law, truth)), 0)


def own_problem(name, seed=0):
    trial = getattr(trials, name)(seed)
    laws = dm.discover(trial.model, progress=False)
    return trial.formula, laws[0], rank_of(laws, trial.formula)


def noisy_ode(draw, forms=None):
    """The first law, its error in φ, and the rank of the true form."""
    model = ode.build("C", ode.measure("noisy and gappy", draw))[0]
    laws = ode.discover(model, forms=forms, progress=False)
    u = ode.solution(ode.GRID)
    return laws[0], common.error(-laws[0](u), ode.reaction(u)), rank_of(laws, "-1.5*u + 1.5*u**2")


if __name__ == "__main__":
    dde.config.set_default_float("float64")
    rows = [(name, *own_problem(name)) for name in PROBLEMS]
    common.show("With 1% noise", ["problem", "truth", "first law", "rank of the truth"], rows)
    runs = [noisy_ode(draw) for draw in range(10)]
    rows = [(draw, law, f"{error:.1%}", rank) for draw, (law, error, rank) in enumerate(runs)]
    common.show("The paper's noisy ODE", ["draw", "first law", "error", "rank of the truth"], rows)
    _, errors, ranks = zip(*runs)
    hits = sum(0 < rank <= 5 for rank in ranks)
    print(f"\nMedian error {np.median(errors):.1%}; among the first five in {hits} draws.")
    print("The targets are at most 15%, and at least 7 draws.")
