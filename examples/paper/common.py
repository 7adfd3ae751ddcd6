"""What the paper's scripts share: their flags, their two recipes, and their tables.

The paper is about networks, so no fit is refined to a spline.
"""

import argparse
import warnings
from pathlib import Path

import deepxde as dde
import numpy as np
from matplotlib import pyplot

import deepxde_misspec as dm


def options(description, argv):
    """Parse the flags, and work in float64."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--paper", action="store_true", help="the paper's networks, optimiser and sampler (hours)"
    )
    parser.add_argument("--quick", action="store_true", help="fewer members, draws and data sets")
    parser.add_argument("--figures", type=Path, default=Path(), help="the folder for the figures")
    dde.config.set_default_float("float64")
    return parser.parse_args(argv)


def network(args, inputs, outputs=1):
    width = 50 if args.paper else 32
    return dde.nn.FNN([inputs, width, width, outputs], "tanh", "Glorot normal")


def hidden(args):
    """The hidden layers of s: the paper's, or the package's default."""
    return [50, 50] if args.paper else None


def ensemble(model, args, members=20, adam_steps=100_000):
    """The paper's method for clean data."""
    members = 2 if args.quick else members
    model.fit(refine=False)
    if args.paper:
        steps = 500 if args.quick else adam_steps
        return dm.ensemble(model, members, optimizer="adam", iterations=steps)
    return dm.ensemble(model, members)


def hmc(model, args):
    """The paper's method for noisy data."""
    model.fit(refine=False)
    if args.paper:
        draws = 20 if args.quick else 1000
        settings = {"prior": "standard", "leapfrog_steps": 50, "target_acceptance": 0.6}
        return dm.hmc(model, draws, chains=1, warmup=draws, xla=not args.quick, **settings)
    return dm.hmc(model, draws=150, chains=2, warmup=100) if args.quick else dm.hmc(model)


def expecting_a_misfit(expected=True):
    """A context that silences the package's warnings, for a model that is wrong on purpose."""
    action = "ignore" if expected else "default"
    return warnings.catch_warnings(action=action, category=dm.MisspecWarning)


def error(found, truth):
    """The relative L2 error."""
    return float(np.linalg.norm(np.ravel(found) - np.ravel(truth)) / np.linalg.norm(truth))


def coverage(samples, truth):
    """The fraction of points at which the 95% band holds the truth."""
    lower, upper = samples.interval(0.95)
    return float(np.mean((lower <= truth) & (truth <= upper)))


def cell(value, style):
    """A number for a table; nothing where there is none."""
    return "" if np.isnan(value) else format(value, style)


def show(title, header, rows):
    """Print a table in Markdown."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def panels(rows, columns, zoom=1.0):
    size = (3.4 * zoom * columns, 2.5 * zoom * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def save(figure, args, name):
    """Write the figure, with only the legends that explain something new."""
    seen = set()
    for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
        labels = {text.get_text() for text in legend.get_texts()}
        legend.set_visible(not labels <= seen)
        seen |= labels
    args.figures.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.figures / f"{name}.png", dpi=75)
    pyplot.close(figure)
