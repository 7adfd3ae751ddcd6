"""Find a term that was left out of random systems, beside PySINDy, and plan one more run.

A system has one to three states in random units, with linear rates of decay and exchange. One
equation has one more term: a product, a saturation, a Hill term, an exponential or a wave. It is
measured at 150 times with 1% to 5% of unknown noise. A law is right if it is within 5% of that term
along the measured run and along another. Where the laws are ambiguous, one of six more runs is
added: that which `suggest` chooses, and one at random.
"""

import argparse
import time
import warnings
from functools import partial

import deepxde as dde
import numpy as np
import odebench
import sympy
from classical import describe, show, use_float
from honesty import outcomes_of
from honesty_problems import log_uniform

import deepxde_misspec as dm

FAMILIES = ("product", "saturation", "Hill", "exponential", "wave")
TIMES, SPAN = odebench.TIMES, odebench.SPAN
PLANS = 6


def random_term(rng, family, x):
    """Of about the size of one, for states of that size."""
    one, other = (x[i] for i in rng.integers(len(x), size=2))
    factor, level = other if rng.random() < 0.4 and other != one else 1, log_uniform(rng, 0.4, 2)
    if family == "product":
        return one * other * (x[rng.integers(len(x))] / 2 if rng.random() < 0.3 else 1)
    if family == "saturation":
        return 2 * factor * one / (level + one)
    if family == "Hill":
        power = int(rng.integers(2, 5))
        return 2 * (one if rng.random() < 0.5 else level) ** power / (level**power + one**power)
    if family == "exponential":
        return 2 * factor * sympy.exp(-one / level)
    return factor * sympy.sin(log_uniform(rng, 1.5, 4) * one)


class System(odebench.System):
    def __init__(self, seed):
        rng, self.id, self.family = np.random.default_rng(seed), seed, FAMILIES[seed % 5]
        while not self._drawn(rng):
            pass
        self.noise = log_uniform(rng, 0.01, 0.05)

    def _drawn(self, rng):
        """Whether the draw stays positive and bounded, and its term acts and varies."""
        count = int(rng.integers(1, 4))
        self.symbols, self.index = sympy.symbols(f"x_:{count}"), int(rng.integers(count))
        self.units = np.array([log_uniform(rng, 1e-2, 1e3) for _ in range(count)])
        x = [own / unit for own, unit in zip(self.symbols, self.units)]
        rates = [rng.uniform(0.05, 0.6) - rng.uniform(0.2, 0.8) * own for own in x]
        for i in range(count * (count > 1)):
            rates[i] += rng.uniform(-0.6, 0.6) * x[i - 1]
        term = rng.choice([-1, 1]) * rng.uniform(0.2, 0.8) * random_term(rng, self.family, x)
        self.known = [rate * unit for rate, unit in zip(rates, self.units)]
        self.dropped = term * self.units[self.index]
        self.starts = self.units * rng.uniform(0.1, 3.0, (2 + PLANS, count))
        full = [rate + self.dropped * int(i == self.index) for i, rate in enumerate(self.known)]
        rate, states = sympy.lambdify(self.symbols, full), self.starts.T
        for _ in range(500):  # Euler's method cannot hang where a solution blows up
            states = states + 0.02 * np.array(rate(*states))
            if not 0.01 < (states.T / self.units).min() < (states.T / self.units).max() < 10:
                return False
        runs = [self.solved(self.dropped, start, 1e-8) for start in self.starts]
        self.paths, self.runs = runs[:2], runs[2:]
        values = self.values(self.dropped, runs[0])
        moves = np.ptp(runs[0] / self.units, axis=0).min() > 0.8
        return moves and values.std() > 0.2 * abs(values).mean() > 0.02 * self.units[self.index]

    def plan(self, index):
        starts = [dm.Observations([0.0], [x], i) for i, x in enumerate(self.starts[2 + index])]
        return dde.data.PDE(SPAN, self.equation(), starts)

    def experiments(self, *records):
        """One term and one set of sensors for all."""
        names, equation = list(map(str, self.symbols)), self.equation()
        s = dm.Discrepancy(
            lambda t, x: {n: x[:, i : i + 1] for i, n in enumerate(names)}, self.index
        )
        sensors, models = [dm.Noise() for _ in names], {}
        for number, record in enumerate(records):
            seen = [dm.Observations(TIMES, y, i, sensors[i]) for i, y in enumerate(record.T)]
            data = dm.CorrectedPDE(SPAN, equation, seen, discrepancy=s)
            models[number] = dm.CorrectedModel(data, dm.Spline(len(names)))
        return dm.Experiments(models)

    def scores(self, laws):
        """Whether the first law is right, and whether one is within the first 90% of the weight."""
        before, right = 0.0, []
        for law in laws:
            if before < 0.9 * (1 - laws.unexplained):
                right.append(self.error(-law.expression) <= 0.05)
            before += law.weight
        return right[0], any(right)


def measure(seed, extras):
    system, rng = System(seed), np.random.default_rng([seed, 1])
    measured = system.measured(system.noise, 0)
    found = {"seed": seed, "family": system.family, "first": False, "within": False}
    with warnings.catch_warnings(action="ignore"):
        if "pysindy" in extras:  # its thresholds need states of the size of one
            plain = System(seed)
            back = {x: x * unit for x, unit in zip(system.symbols, system.units)}
            plain.known = [f.subs(back) / unit for f, unit in zip(system.known, system.units)]
            plain.dropped = system.dropped.subs(back) / system.units[system.index]
            plain.paths = [path / system.units for path in system.paths]
            law = odebench.by_pysindy(plain, measured / system.units)
            found["pysindy"] = plain.error(law) <= 0.05
        try:
            start = time.process_time()
            laws = dm.discover(system.model(measured, "spline"), progress=False)
            found["seconds"] = time.process_time() - start
            found["first"], found["within"] = system.scores(laws)
            found["law"] = f"{sympy.N(-laws[0].expression, 3)} ({laws[0].weight:.2f})"
            found["true"] = str(sympy.N(system.dropped, 3))
            if "suggest" in extras and laws.ambiguous:
                plans = [system.plan(index) for index in range(PLANS)]
                chosen = {
                    "suggested": dm.suggest(laws, plans, TIMES, progress=False).best,
                    "random": int(rng.integers(PLANS)),
                }
                outcomes = {}
                for index in set(chosen.values()):
                    errors = np.random.default_rng([seed, 2]).standard_normal(measured.shape)
                    run = system.runs[index] + system.noise * system.paths[0].std(axis=0) * errors
                    again = dm.discover(system.experiments(measured, run), progress=False)
                    outcomes[index] = system.error(-again[0].expression)
                found |= {name: outcomes[index] for name, index in chosen.items()}
        except Exception as error:
            found["raised"] = describe(error)
    return found


def summarise(found):
    def share(key, among, test=bool):
        cases = [test(own[key]) for own in among if key in own]
        return f"{sum(cases)} of {len(cases)}" if cases else ""

    header = ("first law right", "within 90% of the weight", "PySINDy")
    show("term", *header, "after a suggested run", "after a random run", header=True)
    for family in (*FAMILIES, "all"):
        among = [own for own in found if family in (own["family"], "all")]
        later = (share(key, among, lambda error: error <= 0.05) for key in ("suggested", "random"))
        show(family, *(share(key, among) for key in ("first", "within", "pysindy")), *later)
    print(f"The median time is {np.median([own.get('seconds', np.inf) for own in found]):.1f} s.")
    if pairs := [(own["suggested"], own["random"]) for own in found if "random" in own]:
        ours, theirs = np.transpose(pairs)
        print(
            f"The suggested run leaves the smaller error in {np.sum(ours < theirs)} problems, and "
            f"the larger in {np.sum(ours > theirs)}. The medians are {np.median(ours):.1%} and "
            f"{np.median(theirs):.1%}."
        )


def main(argv=None):
    extras = ["pysindy", "suggest"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--extras", nargs="*", choices=extras, default=extras)
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    args = parser.parse_args(argv)
    use_float("float64")
    seeds, found = range(args.first_seed, args.first_seed + args.count), []
    for own in outcomes_of(partial(measure, extras=args.extras), seeds, args.jobs):
        found.append(own)
        print(own, flush=True)
    summarise(found)
    return found


if __name__ == "__main__":
    main()
