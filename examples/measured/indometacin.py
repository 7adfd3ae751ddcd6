"""Does a drug leave the blood as from one compartment, or from two? Six subjects tell together.

The data are plasma concentrations after an injection, from Kwan, Breault, Umbenhauer, McMahon and
Duggan (1976): csv/datasets/Indometh.csv at https://github.com/vincentarelbundock/Rdatasets.
"""

import argparse
from pathlib import Path

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import pandas as pd

HOURS = dde.geometry.TimeDomain(0, 8)


def subjects(table, equation, compartments, conditions=()):
    """All share the rates and the noise. Each one's first concentration is free."""
    noise, models = dm.Noise("lognormal"), {}
    for subject, own in table.groupby("Subject"):
        measured = dm.Observations(own.time, own.conc, noise=noise)
        data = dm.CorrectedPDE(HOURS, equation, [measured, *conditions], discrepancy=None)
        models[subject] = dm.CorrectedModel(data, dm.Spline(compartments))
    return dm.Experiments(models)


def one_compartment(table):
    k = dm.Parameter("k", 1.0, lower=0)
    return subjects(table, lambda t, c: dde.grad.jacobian(c, t) + k * c, 1)


def two_compartments(table):
    k10, k12, k21 = (dm.Parameter(name, 1.0, lower=0) for name in ("k10", "k12", "k21"))

    def equation(t, c):
        exchange = k12 * c[:, :1] - k21 * c[:, 1:]
        blood, tissue = (dde.grad.jacobian(c, t, i=i) for i in range(2))
        return [blood + k10 * c[:, :1] + exchange, tissue - exchange]

    empty_tissue = dde.icbc.IC(HOURS, lambda t: 0, lambda t, on: on, component=1)
    return subjects(table, equation, 2, [empty_tissue])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="Indometh.csv")
    dde.config.set_default_float("float64")
    table, results = pd.read_csv(parser.parse_args(argv).path), {}
    for build in (one_compartment, two_compartments):
        model = build(table)
        posterior, verdict = dm.laplace(model, 4000), dm.check(model)
        print(f"\n{build.__name__}:\n{posterior}\n{repr(verdict).splitlines()[0]}")
        results[build.__name__] = posterior, verdict
    return results


if __name__ == "__main__":
    main()
