"""Edits that describe how the runs differ. Like the errors, they are no fault of the equation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._messages import listed
from ..estimation.shooting.bases import carried
from ..estimation.shooting.effects import RandomEffects, Variation
from ..estimation.shooting.gaussian import linearised
from ..estimation.shooting.objective import Errors
from ..estimation.shooting.terms import Trial
from ..expression.graph import apply, substituted
from ..problem.magnitudes import Magnitudes
from ..problem.names import free_name
from ..problem.value import Log, Problem, Unknown, logged, parameter
from .refits import Refit

_CLEAR = 2.0  # standard errors from zero, from which a parameter varies by a factor
_SLOPE = 0.3  # the prior's change of a parameter, as a share, for a standard deviation of a column
_FEWEST = 4  # runs, from which a parameter may follow a column


def variations(trial: Trial, stated: Problem) -> Iterator[Refit]:
    """With one more parameter that varies, or one fewer. What the user has stated stays."""
    problem, point = trial.problem, trial.minimum.point
    errors = linearised(trial.objective, point, trial.minimum.errors).deviations
    kept = {unknown.name for unknown in stated.parameters if unknown.varies}
    for index, (present, place) in enumerate(zip(problem.parameters, problem.places[0])):
        if present.per_run or present.hidden or present.follows or present.name in kept:
            continue
        positive = present.lower == 0 or abs(point.values[place]) > _CLEAR * errors[place]
        varies = "" if present.varies else "lognormal" if positive else "normal"
        parameters = list(problem.parameters)
        parameters[index] = replace(present, varies=varies)
        edited = replace(problem, parameters=tuple(parameters))
        yield Refit(edited, trial.objective.sizes, [point.values], False, _errors(trial, edited))


def _errors(trial: Trial, edited: Problem) -> Errors:
    """The fit's, with a first guess for a spread that is new."""
    errors, sizes = trial.minimum.errors, trial.objective.sizes.parameters
    if not len(edited.varying):
        return Errors(errors.levels)
    spreads = np.zeros(len(sizes))
    spreads[edited.varying] = RandomEffects(edited, sizes).first_variation().spreads
    if errors.variation:
        spreads[trial.problem.varying] = errors.variation.spreads
    starts = trial.minimum.point.by_run[:, edited.varying]
    return Errors(errors.levels, variation=Variation(spreads[edited.varying], starts))


def dependences(trial: Trial) -> Iterator[tuple[Refit, int]]:
    """In which a parameter that varies follows a column; each with how many such there are."""
    problem, sizes = trial.problem, trial.objective.sizes
    taken = {unknown.follows for unknown in problem.parameters}
    pairs = [
        (index, column)
        for index in problem.varying.tolist()
        for column in problem.covariates * (len(problem.runs) >= _FEWEST)
        if not problem.parameters[index].hidden
    ]
    for index, column in pairs:
        if (problem.parameters[index].name, column) not in taken:
            edited = _following(problem, index, column, sizes.parameters[index])
            larger = Magnitudes(
                np.r_[sizes.parameters, edited.parameters[-1].width], sizes.variables
            )
            yield (
                Refit(
                    edited,
                    larger,
                    [carried(problem, trial.values, edited)],
                    False,
                    trial.minimum.errors.independent,
                ),
                len(pairs),
            )


def _following(problem: Problem, index: int, column: str, size: float) -> Problem:
    """Its logarithm is linear in the column; or it is so itself, if it may have either sign."""
    values = np.array([run.covariates[problem.covariates.index(column)] for run in problem.runs])
    if column not in problem.inputs:
        problem, _ = problem.with_input(
            column, [Log(np.zeros(1), value) for value in values[:, None]]
        )
    old, node = problem.parameters[index], parameter(index)
    by_factor = old.varies == "lognormal"
    width = _SLOPE * (1.0 if by_factor else size) / values.std()
    name = free_name(f"{old.name}_by_{column}", problem.names)
    problem, slope = problem.with_parameter(
        Unknown(name, 0.0, width=width, follows=(old.name, column))
    )
    digits = 1 - int(np.floor(np.log10(values.std())))
    change = slope * (logged(problem.inputs.index(column)) - round(float(values.mean()), digits))
    swap = {node: node * apply("exp", change) if by_factor else node + change}
    states = tuple(state.substituted(swap) for state in problem.states)
    sensors = tuple(
        replace(sensor, reading=new, nominal=sensor.nominal or sensor.reading)
        if new != sensor.reading
        else sensor
        for sensor, new in zip(
            problem.sensors, substituted([s.reading for s in problem.sensors], swap)
        )
    )
    return replace(problem, states=states, sensors=sensors)


def in_words(problem: Problem, stated: Problem) -> list[str]:
    """What was found of the runs, beyond what the user has stated."""
    known = {unknown.name for unknown in stated.parameters if unknown.varies}
    names = [
        unknown.name
        for unknown in problem.parameters
        if unknown.varies and unknown.name not in known
    ]
    verb = "differ" if names[1:] else "differs"
    return ([f"{listed(names)} {verb} between the runs"] if names else []) + [
        "{} follows {}".format(*unknown.follows)
        for unknown in problem.parameters
        if unknown.follows
    ]
