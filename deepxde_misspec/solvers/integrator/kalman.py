"""The extended Kalman filter, for white noise that forces the variables.

The sensitivities go through the update with the gain held fixed, as in Ljung (1979).
"""

from typing import NamedTuple

from ...linalg.arrays import Array
from .compiled import compiled


class Filter(NamedTuple):
    forces: (
        Array  # for each variable, the variance that a unit of time adds; empty without a filter
    )
    covariance: Array
    transition: Array  # since the last measurement
    product: Array
    gain: Array


@compiled
def propagate(kalman: Filter, x: Array, jacobian: Array, h: float) -> None:
    """Over one step. Its transition matrix Φ is in the state's last columns, which start anew."""
    count, p, product = len(x), kalman.covariance, kalman.product
    phi = x[:, x.shape[1] - count :]
    _multiply(phi, kalman.transition, product)
    for i in range(count):
        for j in range(count):
            kalman.transition[i, j] = product[i, j]
    _multiply(phi, p, product)
    _multiply(product, phi.T, p)
    for i in range(count):  # no update damps an asymmetry, so rounding would grow with Φ
        for j in range(i):
            p[i, j] = p[j, i]
    for k in range(count):
        # Simpson's rule, with (I + Φ) / 2 at the middle. A stiff variable levels off instead.
        added = kalman.forces[k] * min(h, 1.5 / abs(jacobian[k, k])) / 6
        for i in range(count if added else 0):
            for j in range(count):
                middle = ((i == k) + phi[i, k]) * ((j == k) + phi[j, k])
                p[i, j] += added * ((i == k) * (j == k) + middle + phi[i, k] * phi[j, k])
    set_identity(phi)


@compiled
def update(
    kalman: Filter, x: Array, gradient: Array, slopes: Array, miss: float, variance: float
) -> float:
    """Take in a measurement that is `miss` above its prediction. Gives the variance of that.

    `gradient` is the prediction's by the variables, and `slopes` its total one by the parameters.
    """
    count, p, gain = len(x), kalman.covariance, kalman.gain
    for i in range(count):
        gain[i] = 0.0
        for j in range(count):
            gain[i] += p[i, j] * gradient[j]
        variance += gradient[i] * gain[i]
    for i in range(count):
        x[i, 0] += gain[i] / variance * miss
        for j in range(len(slopes)):
            x[i, 1 + j] -= gain[i] / variance * slopes[j]
        for j in range(count):
            p[i, j] -= gain[i] * gain[j] / variance
    return variance


@compiled
def set_identity(matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = i == j


@compiled
def _multiply(a: Array, b: Array, product: Array) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            total = 0.0
            for k in range(len(a)):
                total += a[i, k] * b[k, j]
            product[i, j] = total
