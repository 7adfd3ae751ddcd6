"""`correct` on plain DeepXDE models, followed by `fit`, the posteriors and `check`."""

import deepxde as dde
import numpy as np
import pytest
from problems import error, fnn
from scripts import CASES, UNIT, built, rod, wave

import deepxde_misspec as dm

UNUSUAL = [
    "forward_mode", "auxiliary", "pfnn", "own_subclass", "frozen_features", "transforms",
    "periodic", "float32", "coupled", "regularised_with_dropout", "operators",
]  # fmt: skip


def corrected(case, **options):
    two = case.model.data.pde.__name__ == "equations"
    return dm.correct(case.model, dm.Discrepancy(equations=int(two), hidden=[12, 12]), **options)


def inner_points(case):
    points = case.model.data.train_x_all
    return points[((points > 0.1) & (points < 0.9)).all(axis=1)]


@pytest.mark.parametrize("name", CASES)
def test_fit_recovers_the_missing_term(name):
    with built(name) as case:
        model, x = corrected(case), inner_points(case)
        assert model.fit(progress=False).converged
        assert error(model.predict(x), case.u(x)) < 1e-3
        assert error(model.predict_discrepancy(x), case.s(x)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_adam_starts_from_the_losses_of_the_plain_model_and_moves_s(name):
    with built(name) as case:
        case.model.compile("adam", lr=3e-3, verbose=0)
        plain = case.model.train(iterations=0, verbose=0)[1].loss_test
        same = dm.correct(case.model, None).train(iterations=0, verbose=0)[1].loss_test
        np.testing.assert_allclose(same, np.nan_to_num(plain), rtol=1e-5)
        model, x = corrected(case), inner_points(case)
        before = model.predict_discrepancy(x)
        history, _ = model.train(iterations=200, verbose=0)
        assert sum(history.loss_test[-1]) < sum(history.loss_test[-2]) / 2
        assert error(model.predict_discrepancy(x), before) > 0.05


@pytest.mark.filterwarnings("ignore:HMC has not converged")
@pytest.mark.slow
@pytest.mark.parametrize("name", UNUSUAL)
def test_posteriors_cover_the_truth_and_check_rejects(name):
    with built(name) as case:
        model, x = corrected(case, noise=1e-3), inner_points(case)
        posteriors = [
            dm.laplace(model, 100, progress=False),
            dm.ensemble(model, 8, progress=False),
            dm.hmc(model, 50, 1, warmup=50, xla=name in ("pfnn", "float32"), progress=False),
        ]
        for posterior in posteriors:
            u, s = posterior.predict(x), posterior.predict_discrepancy(x)
            assert error(u.mean, case.u(x)) < 0.01
            assert 1e-4 < u.std[:, 0].mean() < 2e-3  # of the order of the noise
            assert np.mean(abs(s.mean - case.s(x)) < 4 * s.std) > 0.9
            assert s.std.mean() < 0.3 * abs(case.s(x)).mean()
        assert dm.check(model, progress=False).misspecified


def test_fractional_integral_and_operator_problems_are_refused_by_name():
    condition = dde.icbc.DirichletBC(UNIT, wave, lambda _, on: on)
    fractional = dde.data.FPDE(UNIT, lambda *_: 0, 1.5, condition, [8], meshtype="static")
    integral = dde.data.IDE(UNIT, lambda *_: 0, condition, 4, num_domain=4, num_boundary=2)
    operator = dde.data.PDEOperator(rod().model.data, dde.data.PowerSeries(2), np.ones((2, 1)), 2)
    for data, name in [(fractional, "Fractional"), (integral, "Integral"), (operator, "Operator")]:
        with pytest.raises(NotImplementedError, match=f"{name}.*{type(data).__name__}"):
            dm.correct(dde.Model(data, fnn(1, 4, 1)))
    with pytest.raises(NotImplementedError, match="Operator learning.*DeepONet"):
        dm.correct(rod(net=dde.nn.DeepONet([2, 4], [1, 4], "tanh", "Glorot normal")).model)


def test_a_subclass_of_the_problem_keeps_its_methods_unless_they_are_the_losses():
    class Gridded(dde.data.PDE):
        def train_points(self):
            return np.linspace(0, 1, 7)[:, None]

    class Weighted(dde.data.PDE):
        def losses(self, *args, **kwargs):
            return super().losses(*args, **kwargs)[:1]

    plain = rod().model.data
    model = dm.correct(dde.Model(Gridded(UNIT, plain.pde, plain.bcs), fnn(1, 4, 1)))
    model.data.resample_train_points()
    assert len(model.data.train_x_all) == 7
    with pytest.raises(NotImplementedError, match="Weighted overrides `losses`"):
        dm.correct(dde.Model(Weighted(UNIT, plain.pde, plain.bcs, 4, 2), fnn(1, 4, 1)))
