"""Models free what they allocate, and one that cannot fit in memory is refused."""

import gc
import re
import tracemalloc
import weakref

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, fnn, growth, growth_model, jacobian, logistic
from processes import run

import deepxde_misspec as dm

USES = {
    "fit": lambda model: model.fit(progress=False) and model.predict(GRID),
    "laplace": lambda model: dm.laplace(model, 4, progress=False).predict_discrepancy(GRID),
    "ensemble": lambda model: dm.ensemble(model, 2, progress=False),
    "hmc": lambda model: dm.hmc(model, 4, 1, warmup=0, xla=False, progress=False),
    "check": lambda model: dm.check(model, progress=False),
}


def graphs():
    for _ in range(3):  # a collected function frees its graph only in the next pass
        gc.collect()
    return sum(issubclass(type(item), tf.Graph) for item in gc.get_objects())


@pytest.mark.filterwarnings("ignore::deepxde_misspec.MisspecWarning")
@pytest.mark.parametrize(
    "use", [u if u == "fit" else pytest.param(u, marks=pytest.mark.slow) for u in USES]
)
def test_a_dropped_model_leaves_no_net_and_no_graph_behind(use):
    def once():
        model = growth_model(0.01)
        USES[use](model)
        return weakref.ref(model.net)

    once()
    before = graphs()
    net = once()
    assert graphs() <= before
    assert net() is None


@pytest.mark.slow
def test_fifty_fitted_models_do_not_grow_the_process():
    output = run(
        "import psutil, problems\n"
        "problems.use_float('float64')\n"
        "for i in range(50):\n"
        "    problems.growth_model(0.01, i).fit(progress=False)\n"
        "    print('megabytes', psutil.Process().memory_info().rss // 10**6)"
    )
    sizes = [int(size) for size in re.findall(r"megabytes (\d+)", output)]
    assert max(sizes[40:]) - max(sizes[10:20]) < 60, sizes


@pytest.mark.parametrize("call", [dm.CorrectedModel.fit, dm.laplace, dm.ensemble, dm.check])
def test_a_problem_that_is_too_large_is_refused_before_it_allocates(call):
    disk, x = dde.geometry.Disk([0, 0], 2), np.hstack([GRID, GRID])  # no spline can stand in
    observations = [dm.Observations(x, logistic(GRID))]
    data = dm.CorrectedPDE(
        disk,
        lambda x, u: jacobian(u, x, j=0) - u,
        observations,
        600_000,
        train_distribution="pseudo",
    )
    net = fnn(2, 800, 800, 1)
    net.apply_feature_transform(lambda x: x**2)  # nor a smaller net, under a symmetry
    model = dm.CorrectedModel(data, net)
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=r"6\d\d,\d+ weights to 600,041.* GB.*smaller net"):
            call(model)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_net_that_is_too_large_gives_way_to_a_spline():
    observations, time = [dm.Observations(GRID, logistic(GRID))], dde.geometry.TimeDomain(0, 1)
    data = dm.CorrectedPDE(time, growth, observations, 600_000, train_distribution="uniform")
    model = dm.CorrectedModel(data, fnn(1, 800, 800, 1))
    assert model.fit(progress=False).refined
    np.testing.assert_allclose(model.predict_discrepancy(GRID), 4 * logistic(GRID) ** 2, atol=0.01)
    np.testing.assert_allclose(model.net(GRID), logistic(GRID), atol=1e-3)
