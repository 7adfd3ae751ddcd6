"""A problem from equations in text and a table."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._messages import listed, warn
from ..expression.graph import Node
from ..expression.parser import hint, nearest
from ..linalg.arrays import Array
from ..problem.arguments import as_number
from ..problem.first_order import first_order
from ..problem.noise import Errors, errors_of, level_column
from ..problem.unknowns import Parameter
from ..problem.value import PRIOR_KNOTS, Log, Problem, Run, Sensor, Unknown
from ..warnings import SetupWarning
from .equations import Equations
from .table import Table


def read(
    text: Any,
    given: Any,
    time: str,
    by: str | None,
    parameters: Any,
    noise: Any,
    varies: Sequence[str] = (),
) -> tuple[Problem, Equations]:
    """For the arguments of `ode`."""
    table, parameters = Table(given), {} if parameters is None else parameters
    table.require("time", time)
    if by is not None:
        table.require("by", by)
    if not isinstance(parameters, Mapping):
        raise TypeError(
            f"`parameters` is {type(parameters).__name__}; expected a dict from names to guesses, "
            "such as {'k': 0.5}."
        )
    equations = Equations(text, time, table.names, parameters)
    measured = [name for name in (*equations.orders, *equations.definitions) if name in table.names]
    _check_names(equations, table, measured, parameters, {time, by})
    _check_varies(equations, varies)
    unknowns = [unknown_of(n, parameters.get(n), n in varies) for n in equations.parameters]
    for name, order in equations.free_starts:
        unknowns.append(Unknown(f"initial {name}" + "'" * order, per_run=True))
    times, sensors, columns = table.numbers(time), [], []
    for name, column_noise in zip(measured, _noise_of_each(noise, measured)):
        sensor, values, levels = _sensor(name, equations, table.numbers(name), column_noise)
        sensors.append(sensor)
        columns.append((values, levels))
    inputs = {name: table.numbers(name) for name in equations.inputs}
    parts = rows_of_runs(table, by, times, [values for values, _ in columns])
    if len(parts) < 2 and (varying := [unknown.name for unknown in unknowns if unknown.varies]):
        raise ValueError(
            f"`varies` has {varying}, but there is one run; expected two or more. Give them, and "
            "as `by` the column that tells them apart; or leave `varies` out."
        )
    covariates = _covariates(table, list(parts.values()), {time, by, *measured})
    runs = [
        replace(
            _run(name, rows, equations, times, columns, inputs),
            covariates=tuple(by_run[index] for by_run in covariates.values()),
        )
        for index, (name, rows) in enumerate(parts.items())
    ]
    states = equations.states()
    first_order(states)  # refuses equations that cannot be solved for their highest derivatives
    problem = Problem(time, states, tuple(unknowns), tuple(inputs), tuple(sensors), tuple(runs))
    for index, name in enumerate(measured):
        if index not in problem.stacked("sensors"):
            raise ValueError(
                f"The column {name!r} of `table` has no value at any time. Drop it if {name} was "
                "not measured."
            )
    return replace(problem, covariates=tuple(covariates)).with_varying_starts(), equations


def _check_varies(equations: Equations, varies: Sequence[str]) -> None:
    for name in varies:
        if name not in equations.parameters:
            state = f" For its initial value, add the line '{name}(0) = {name}0' and name {name}0."
            raise ValueError(
                f"`varies` has {name!r}, which is no parameter of the equations; expected some of "
                f"{equations.parameters}."
                + (state if name in equations.orders else hint(str(name), equations.parameters))
            )


def _covariates(table: Table, runs: list[Array], used: set) -> dict[str, list[float]]:
    """The columns that hold one number in each run, and not the same in all."""
    found = {}
    for name in table.names if runs[1:] else ():
        with suppress(ValueError):  # it holds text, or a run has no value
            column = table.numbers(name)
            known = [column[rows][~np.isnan(column[rows])] for rows in runs]
            if name not in used and not any(map(np.ptp, known)):
                found[name] = [float(value[0]) for value in known]
    return {name: values for name, values in found.items() if np.ptp(values)}


def _check_names(
    equations: Equations, table: Table, measured: list[str], parameters: Mapping, used: set
) -> None:
    for name in parameters:
        if name not in equations.parameters:
            raise ValueError(
                f"`parameters` has {name!r}, which is no parameter of the equations; expected some "
                f"of {equations.parameters}.{hint(str(name), equations.parameters)}"
            )
    spare = [name for name in table.names if name not in {*used, *measured, *equations.inputs}]
    hidden = [name for name in (*equations.orders, *equations.definitions) if name not in measured]
    if not measured:
        slips = [
            f" Did you mean {close!r} for {n!r}?" for n in hidden if (close := nearest(n, spare))
        ]
        raise ValueError(
            f"Nothing is measured: none of {hidden} is among the columns {table.names}."
            f"{''.join(slips)} Rename a column, or add a line such as 'column = {hidden[0]}'."
        )
    guessed = [name for name in equations.parameters if name not in parameters]
    for name in (*hidden, *guessed):
        if column := nearest(name, spare):
            role = "an unknown parameter" if name in guessed else "not measured"
            warn(
                f"{name!r} in line {equations.line_of(name).number} is no column, so it counts as "
                f"{role}. Did you mean {column!r}? If not, drop that column.",
                SetupWarning,
            )


def unknown_of(name: str, given: Any, varies: bool = False) -> Unknown:
    found = Unknown(name)
    if isinstance(given, Parameter):
        prior = None if given.prior is None else _quantiles(given.prior, given.lower, given.upper)
        found, varies = (
            Unknown(name, given.initial, given.lower, given.upper, prior),
            (varies or given.varies),
        )
    elif given is not None:
        guess = as_number(f"parameters[{name!r}]", given)
        found = Unknown(name, guess, 0.0 if guess > 0 else -np.inf)
    return replace(found, varies=("lognormal" if found.lower == 0 else "normal") * varies)


def _quantiles(prior: Any, lower: float, upper: float) -> Array:
    """Of a prior that bounds truncate. Each tail is taken from its own side, for the digits."""
    below, above = prior.cdf(lower), prior.sf(upper)
    mass = max(prior.cdf(upper) - below, prior.sf(lower) - above)
    from_below = below + mass * special.ndtr(PRIOR_KNOTS)
    from_above = above + mass * special.ndtr(-PRIOR_KNOTS)
    found = np.where(from_below < from_above, prior.ppf(from_below), prior.isf(from_above))
    return np.clip(found, lower, upper)


def _noise_of_each(noise: Any, measured: list[str]) -> list[Any]:
    if not isinstance(noise, Mapping):
        return [noise] * len(measured)
    for name in noise:
        if name not in measured:
            raise ValueError(
                f"`noise` has {name!r}, which is not measured; expected some of {measured}."
                + hint(str(name), measured)
            )
    return [noise.get(name, "auto") for name in measured]


def _sensor(
    name: str, equations: Equations, values: Array, noise: Any
) -> tuple[Sensor, Array, Array]:
    """With the values as it records them, and their levels."""
    noise = "unknown" if noise is None else noise  # exact values get a level of next to nothing
    levels = level_column(noise, len(values))
    known = np.ones(len(values)) if levels is None else levels.filled(np.nan)[:, 0]
    rows = np.flatnonzero(~np.isnan(values + known))
    try:
        errors = errors_of(noise, values[rows], rows)
    except ValueError as error:
        raise ValueError(str(error).replace("`values`", f"the column {name!r}")) from None
    sensor = sensor_of(name, equations.quantity(name), errors, levels is None)
    return sensor, errors.likelihood.recorded(values + 0 * known), known


def sensor_of(name: str, reading: Node, errors: Errors, estimated: bool) -> Sensor:
    likelihood = errors.likelihood
    return Sensor(
        name,
        reading,
        likelihood.kind.split()[0],  # that of a censored one goes on with its limits
        (getattr(likelihood, "limit", -np.inf), getattr(likelihood, "ceiling", np.inf)),
        estimated,
        errors.correlated if errors.stated or errors.correlated else None,
        errors.dynamics,
        kind_stated=errors.shared is not None,
    )


def rows_of_runs(
    table: Table, by: str | None, times: Array, needed: list[Array]
) -> dict[str, Array]:
    """By name, in the order of the table. A run needs a value in one of the `needed` columns."""
    labels = np.full(len(times), "") if by is None else table.labels(by)
    filled = ~np.isnan(times) & ~np.isnan(needed).all(axis=0)
    if by is not None and (lost := filled & (labels == "")).any():
        raise ValueError(
            f"The column {by!r} is empty in row {lost.argmax()}, so that row belongs to no run. "
            "Fill it in, or drop the row."
        )
    if not filled.any():
        raise ValueError("The table has no row with both a time and a value; expected some.")
    names = [name for name in dict.fromkeys(labels.tolist()) if name or by is None]
    runs = {name: np.flatnonzero((labels == name) & ~np.isnan(times)) for name in names}
    if empty := [name for name, rows in runs.items() if not filled[rows].any()]:
        warn(f"The runs {listed(empty)} have no measurements, and are left out.", SetupWarning)
    return {name: rows for name, rows in runs.items() if name not in empty}


def _run(
    name: str,
    rows: Array,
    equations: Equations,
    times: Array,
    columns: list[tuple[Array, Array]],
    inputs: dict[str, Array],
) -> Run:
    values, levels = (
        np.column_stack([column[part][rows] for column in columns]) for part in (0, 1)
    )
    places, sensors = np.nonzero(~np.isnan(values))
    # The order of the rows in the table must not matter, even among replicates.
    order = np.lexsort((values[places, sensors], sensors, times[rows][places]))
    places, sensors = places[order], sensors[order]
    measured = times[rows][places]
    start = start_of(name, equations, measured)
    logs = tuple(
        log_of(column, name, times[rows], logged[rows]) for column, logged in inputs.items()
    )
    for column, log in zip(inputs, logs):
        require_covered(column, name, log, start, measured[-1])
    return Run(
        name,
        start,
        measured,
        sensors,
        values[places, sensors],
        levels[places, sensors],
        logs,
        rows=rows[places],
    )


def start_of(run: str, equations: Equations, times: Array) -> float:
    """The time of the initial values. If none is given, that of the first measurement."""
    if equations.start is not None and times.min() < equations.start:
        raise ValueError(
            f"There is a row at {times.min():g}{_in(run)}, before the initial values at "
            f"{equations.start:g}. Drop the earlier rows, or give the initial values at that time."
        )
    return float(times.min() if equations.start is None else equations.start)


def log_of(column: str, run: str, times: Array, values: Array) -> Log:
    """Gaps are bridged. Two values at one time are a jump, if the rows are in order."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not len(values):
        raise ValueError(f"The input {column!r} has no value{_in(run)}. Give it at least one.")
    if not np.ptp(values):
        return Log(times[[times.argmin()]], values[:1])
    order = np.argsort(times, kind="stable")
    t, v = times[order], values[order]
    first, last = np.r_[True, np.diff(t) > 0], np.r_[np.diff(t) > 0, True]
    jumps = np.flatnonzero(first)[v[first] != v[last]]
    if len(jumps) and np.any(np.diff(times) < 0):
        raise ValueError(
            f"The input {column!r} has two values at {t[jumps[0]]:g}{_in(run)}. The rows are not "
            "in order, so that cannot be read as a jump. Sort them, or tell the runs apart with "
            "`by`."
        )
    last[jumps] = True
    return Log(t[last], v[last])


def require_covered(column: str, run: str, log: Log, start: float, end: float) -> None:
    """An input that varies may be held past its ends for as long as its longest gap."""
    reach = np.diff(log.times).max() if len(log.times) > 1 else np.inf
    if start < log.times[0] - reach or end > log.times[-1] + reach:
        raise ValueError(
            f"The input {column!r} is given from {log.times[0]:g} to {log.times[-1]:g}{_in(run)}, "
            f"but it is needed from {start:g} to {end:g}. Add rows for it, with NaN for the "
            "measurements."
        )


def _in(run: str) -> str:
    return f" in the run {run!r}" * bool(run)
