"""A sensor that does not read what it should."""

import numpy as np

from ...expression.graph import ZERO, Node
from ...linalg.arrays import Array
from ..draft import Draft, Words, mechanism
from ..scene import Scene
from . import places


def _rising(scene: Scene) -> list[tuple[Node]]:
    """The readings whose values end above their start in every run, and hardly ever fall."""

    def rises(values: Array) -> bool:
        return len(values) < 2 or abs(np.diff(values)).sum() < 1.1 * (values[-1] - values[0])

    problem = scene.problem
    return [
        (reading,)
        for reading in scene.readings
        if all(
            rises(run.values[run.sensors == index])
            for run in problem.runs
            for index, sensor in enumerate(problem.sensors)
            if sensor.reading == reading
        )
    ]


@mechanism("sensor", 4, places.readings)
def offset(d: Draft, reading: Node) -> Words:
    d.reads(reading, reading + d.signed("offset", 0.5 * d.scene.size(reading)))
    return "The sensor of {} has an offset", reading


@mechanism("sensor", 1.5, places.readings)
def gain(d: Draft, reading: Node) -> Words:
    d.reads(reading, d.positive("gain", 1.0, 0.4) * reading)
    return "The sensor of {} has another gain", reading


@mechanism("sensor", 1.5, places.readings)
def sensor_lag(d: Draft, reading: Node) -> Words:
    time = d.duration("sensor_time")
    d.reads(reading, d.lagged("reading", reading, time, reading))
    d.starts += [{time: share * d.scene.moment} for share in (0.2, 1.0)]
    return "The sensor of {} lags behind it", reading


@mechanism("sensor", 1, _rising)
def running_total(d: Draft, reading: Node) -> Words:
    """`per_time` turns the reading into what is added in a unit of time."""
    index, total = d.state("total", ZERO, size := d.scene.size(reading))
    pace = d.positive("per_time", 1 / d.scene.gap, 1.0)
    d.add({index: pace}, reading)
    d.reads(reading, total + d.signed("total_at_start", 0.2 * size))
    d.starts += [{pace: 1 / d.scene.gap}, {pace: 3 / d.scene.span}]
    return "The values of {} are a running total", reading
