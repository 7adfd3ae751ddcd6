"""How often `check` rejects the paper's noisy ODE: rightly in case B, wrongly in case A."""

import deepxde as dde
import numpy as np
from trials import ode

import deepxde_misspec as dm


def p_values(case, draws=40):
    models = (ode.build(case, ode.measure("noisy and gappy", draw))[0] for draw in range(draws))
    return np.array([dm.check(model, progress=False).p_value for model in models])


if __name__ == "__main__":
    dde.config.set_default_float("float64")
    for case in "AB":
        p = p_values(case)
        quartiles = np.quantile(p, [0.25, 0.5, 0.75]).round(4)
        print(f"case {case}: {np.sum(p < 0.05)} of {len(p)} rejected; quartiles of p {quartiles}")
