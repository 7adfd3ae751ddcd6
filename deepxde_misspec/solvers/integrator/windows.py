"""A measurement over a window, as the difference of two readings of a running total."""

from dataclasses import dataclass, replace

import numpy as np

from ...expression.graph import ZERO
from ...linalg.arrays import Array
from ...problem.value import Problem, State, derivative


@dataclass(frozen=True)
class Windows:
    problem: Problem  # with a further state for each total, and a row at each end of a window
    ends: Array  # the row of each measurement there
    windowed: Array  # the measurements that have a window
    starts: Array  # the rows at which those begin

    @classmethod
    def of(cls, problem: Problem) -> "Windows | None":
        if all(run.windows is None for run in problem.runs):
            return None
        lengths = [0 * run.times if run.windows is None else run.windows for run in problem.runs]
        windowed = np.flatnonzero(np.concatenate(lengths))
        states, sensors, totals = list(problem.states), list(problem.sensors), {}
        for index in np.unique(problem.stacked("sensors")[windowed]).tolist():
            if (reading := sensors[index].reading) not in totals:
                totals[reading] = derivative(len(states))
                states.append(State("total", derivative(len(states), 1) - reading, (ZERO,)))
            sensors[index] = replace(sensors[index], reading=totals[reading])
        runs, ends, starts, offset = [], [], [], 0
        for run, length in zip(problem.runs, lengths):
            count, early = len(length), np.flatnonzero(length)
            times = np.r_[run.times, np.maximum(run.times[early] - length[early], run.start)]
            order = np.argsort(times, kind="stable")
            rows = np.r_[np.arange(count), early][order]
            runs.append(replace(run.part(rows), times=times[order], windows=None))
            places = offset + np.argsort(order)
            ends.append(places[:count])
            starts.append(places[count:])
            offset += len(times)
        whole = replace(problem, states=tuple(states), sensors=tuple(sensors), runs=tuple(runs))
        return cls(whole, np.concatenate(ends), windowed, np.concatenate(starts))

    def __call__(self, rows: Array) -> Array:
        """What is measured, from the readings of `problem` or from their derivatives."""
        found = rows[self.ends]
        found[self.windowed] -= rows[self.starts]
        return found
