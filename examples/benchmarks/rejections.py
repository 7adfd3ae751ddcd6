"""How often the paper's noisy ODE is rejected, and has the logistic law among its rivals.

The equation is right in case A, and wrong in cases B and C.
"""

import warnings

import deepxde as dde
import numpy as np
from trials import ode

import deepxde_misspec as dm


def p_values(case, draws=40):
    models = (ode.build(case, ode.measure("noisy and gappy", draw))[0] for draw in range(draws))
    return np.array([dm.check(model, progress=False).p_value for model in models])


def diagnoses(case, draws=10):
    """For each draw, whether `diagnose` rejects, and whether a rival is the logistic law."""
    found = []
    for draw in range(draws):
        with warnings.catch_warnings(action="ignore", category=dm.MisspecWarning):
            model = ode.build(case, ode.measure("noisy and gappy", draw))[0]
            diagnosis = dm.diagnose(model, progress=False)
        rivals = [rival.description for rival in diagnosis.hypotheses.rivals]
        found.append((diagnosis.misspecified, any("the logistic law of" in own for own in rivals)))
    return np.array(found)


if __name__ == "__main__":
    dde.config.set_default_float("float64")
    for case in "AB":
        p = p_values(case)
        quartiles = np.quantile(p, [0.25, 0.5, 0.75]).round(4)
        print(f"case {case}: {np.sum(p < 0.05)} of {len(p)} rejected; quartiles of p {quartiles}")
    for case in "ABC":
        rejected, logistic = diagnoses(case).sum(axis=0)
        print(f"case {case}: `diagnose` rejects {rejected} of 10; a logistic rival in {logistic}")
