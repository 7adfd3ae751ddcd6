"""From a wrong equation and noisy measurements to a report on what it lacks.

A tank is fed in pulses, and the textbook equation says that it only fills: u' = 1 + sin t. In
truth something takes up the contents at the rate 1.6 u / (0.5 + u).
"""

import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # TensorFlow starts quietly
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import deepxde_misspec as dm  # isort: skip  (first, so that it chooses DeepXDE's backend)

import deepxde as dde
import numpy as np
import tensorflow as tf
from scipy.integrate import solve_ivp

dde.config.set_default_float("float64")


def uptake(u):
    return 1.6 * u / (0.5 + u)


# The measurements. Yours would come from a file.
t = np.linspace(0, 12, 100)
truth = solve_ivp(lambda t, u: 1 + np.sin(t) - uptake(u), (0, 12), [0.05], t_eval=t, rtol=1e-9).y[0]
levels = dm.Observations(t, np.random.default_rng(1).normal(truth, 0.02), noise="auto")


def equation(t, u):
    return dde.grad.jacobian(u, t) - 1 - tf.sin(t)


data = dm.CorrectedPDE(dde.geometry.TimeDomain(0, 12), equation, [levels])
diagnosis = dm.diagnose(dm.CorrectedModel(data, dm.Spline()))
print(diagnosis)
diagnosis.save("quickstart.html")
print("\nThe report is in quickstart.html")
