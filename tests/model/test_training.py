"""DeepXDE's `compile` and `train` on a corrected model, and the rest of a user's script."""

import deepxde as dde
import numpy as np
import pytest
import tensorflow as tf
from problems import GRID, error, fnn, growth, growth_model, jacobian, logistic, of_state
from processes import run
from scripts import UNIT, measured, on_edge, rod, wave

import deepxde_misspec as dm


@pytest.fixture
def short_lbfgs():
    before = dict(dde.optimizers.LBFGS_options)
    dde.optimizers.set_LBFGS_options(maxiter=150)
    yield
    dde.optimizers.LBFGS_options.update(before)


def losses(model, **options):
    model.compile("adam", lr=1e-3, verbose=0, **options)
    return model.train(iterations=0, verbose=0)[1].loss_train


def one_of_each():
    """u = t, with s = -t, a rate of 2, a level of 0.5 and g = 1 + t, each in its own equation."""
    rate, g = dm.Parameter("rate", 1.5, lower=0), dm.Function("g", lower=0, hidden=[6])
    level = dde.Variable(0.0, dde.config.default_float())

    def equations(t, u):
        return [u, rate * jacobian(u, t) - 2, g(t) - 1 - u, level + u - t - 0.5]

    s = dm.Discrepancy(equations=0, hidden=[6])
    data = dm.CorrectedPDE(
        UNIT, equations, dm.Observations(GRID, GRID), 20, 2, discrepancy=s, unknowns=[level]
    )
    return dm.CorrectedModel(data, fnn(1, 6, 1)), g


def assert_all_learned(model, g):
    assert error(model.predict(GRID), GRID) < 0.02
    assert error(model.predict_discrepancy(GRID), -GRID) < 0.05
    assert error(g(GRID), 1 + GRID) < 0.02
    assert model.parameters == pytest.approx({"variable_0": 0.5, "rate": 2}, rel=0.02)


def test_adam_trains_everything_jointly(either_float):
    model, g = one_of_each()
    model.compile("adam", lr=0.02, decay=("inverse time", 1000, 1.0))
    model.train(iterations=2000)
    assert_all_learned(model, g)


@pytest.mark.slow
def test_lbfgs_trains_everything_jointly(short_lbfgs):
    model, g = one_of_each()
    model.compile("L-BFGS")
    model.train()
    assert_all_learned(model, g)


@pytest.mark.parametrize("optimizer", ["adam", pytest.param("L-BFGS", marks=pytest.mark.slow)])
def test_a_parameter_keeps_its_bound(optimizer, short_lbfgs):
    p = dm.Parameter("p", 0.5, upper=1.0)
    data = dm.CorrectedPDE(UNIT, lambda t, u: u - p, dm.Observations(GRID, 3), 5, discrepancy=None)
    model = dm.CorrectedModel(data, fnn(1, 3, 1))
    model.compile(optimizer, lr=0.05)
    model.train(iterations=200)
    assert model.parameters["p"] == 1.0


def test_the_losses_are_deepxdes_terms_with_their_weights():
    model = growth_model()
    t = model.data.train_x_all
    residual = model.predict(t, operator=growth) + model.predict_discrepancy(t)
    misfit = model.predict(GRID) - logistic(GRID)
    expected = [2 * np.mean(residual**2), 30 * np.mean(abs(misfit))]
    assert losses(model, loss=["MSE", "MAE"], loss_weights=[2, 30]) == pytest.approx(expected)


def test_the_penalty_is_the_same_mean_square_in_train_and_in_fit():
    plain = growth_model()
    data = dm.correct(plain, dm.Discrepancy(of_state, penalty=3.0)).data
    model = dm.CorrectedModel(data, plain.net)
    penalty = 3 * np.mean(model.predict_discrepancy(data.train_x_all) ** 2)
    assert losses(model) - losses(plain) == pytest.approx([penalty, 0])
    problem = model._fitter.space()
    r, block = problem.residuals(problem.layout.read()), problem.blocks[-1]
    assert np.sum((r[block.rows] / block.noise) ** 2) == pytest.approx(penalty)


def test_the_regulariser_of_a_discrepancy_counts():
    net = dde.nn.FNN([1, 4, 1], "tanh", "Glorot normal", ["l2", 0.5])
    model = growth_model(discrepancy=dm.Discrepancy(net=net))
    t = model.data.train_x_all
    residual = model.predict(t, operator=growth) + model.predict_discrepancy(t)
    squares = sum(np.sum(layer.kernel.numpy() ** 2) for layer in net.denses)
    assert losses(model)[0] == pytest.approx(np.mean(residual**2) + 0.5 * squares)


@pytest.mark.slow
def test_source_observations_need_no_collocation_points():
    conditions = [dm.Observations(GRID, GRID**2), dm.SourceObservations(GRID, 3 * GRID)]
    data = dm.CorrectedPDE(UNIT, lambda t, u: jacobian(u, t), conditions)
    model = dm.CorrectedModel(data, fnn(1, 8, 1))
    model.compile("adam", lr=0.02, loss_weights=[1, 100, 1], decay=("cosine", 3000, 0.01))
    assert model.train(iterations=3000)[1].loss_train[0] == 0
    assert error(model.predict_discrepancy(GRID), GRID) < 0.15
    model.fit(progress=False)
    assert error(model.predict_discrepancy(GRID), GRID) < 2e-3


def test_the_rest_of_a_script_runs_unchanged(tmp_path):
    amplitude = dde.Variable(3.0, "float64")

    def equation(x, y):
        return jacobian(y, x) - amplitude * tf.cos(2 * x)

    conditions = [dde.icbc.DirichletBC(UNIT, wave, on_edge), measured(UNIT, wave, 15)]
    data = dde.data.PDE(UNIT, equation, conditions, 16, 2, "pseudo", solution=wave, num_test=30)
    model = dm.correct(dde.Model(data, fnn(1, 12, 12, 1)))
    model.compile(
        "adam",
        lr=0.01,
        decay=("cosine", 2400, 0.05),
        metrics=["l2 relative error"],
        loss_weights=[1, 10, 10],
        external_trainable_variables=amplitude,
    )
    first = data.train_x_all
    callbacks = [
        dde.callbacks.VariableValue(amplitude, 100, str(tmp_path / "values"), precision=12),
        dde.callbacks.PDEPointResampler(100),
        dde.callbacks.ModelCheckpoint(str(tmp_path / "model"), save_better_only=True, period=200),
        dde.callbacks.OperatorPredictor(GRID, equation, 500, str(tmp_path / "operator")),
    ]
    history, state = model.train(2400, display_every=200, callbacks=callbacks)
    assert not np.array_equal(model.data.train_x_all, first)
    x = data.test_x
    assert state.metrics_test[0] == pytest.approx(error(model.predict(x), wave(x)))
    assert state.metrics_test[0] < 0.01
    logged = float((tmp_path / "values").read_text().split()[-1].strip("[]"))
    assert logged == pytest.approx(model.parameters["variable_0"]) and abs(logged - 3) > 0.05
    slope = model.predict(GRID, operator=lambda x, y: jacobian(y, x))
    assert error(slope, 2 * np.cos(2 * GRID)) < 0.1
    dde.saveplot(history, state, issave=True, isplot=False, output_dir=str(tmp_path))
    assert np.loadtxt(tmp_path / "test.dat").shape == (len(x), 3)

    data.add_anchors(np.array([[0.123]]))  # the script's own `data`, from before `correct`
    stopper = dde.callbacks.EarlyStopping(min_delta=1e9, patience=3)
    model.train(1000, callbacks=[stopper])
    assert 0.123 in state.X_train and state.iteration < 2410

    best = max(int(path.stem.split("-")[1]) for path in tmp_path.glob("model-*"))
    model.restore(f"{tmp_path}/model-{best}.weights.h5")
    at_best = history.metrics_test[history.steps.index(best)][0]
    assert error(model.predict(x), wave(x)) == pytest.approx(at_best)


def test_correct_keeps_the_weights_the_points_and_the_compilation(tmp_path):
    plain = rod().model
    plain.compile("adam", lr=0.01, loss="MAE", loss_weights=[1, 2, 3], decay=("cosine", 99, 0.1))
    _, state = plain.train(iterations=20)
    before, path = plain.predict(GRID), plain.save(tmp_path / "plain")
    model = dm.correct(plain)
    np.testing.assert_array_equal(model.predict(GRID), before)
    history, _ = model.train(iterations=5)
    assert history.steps == [0, 20, 20, 25] and state.iteration == 20
    np.testing.assert_allclose(history.loss_train[2][1:], state.loss_train[1:])
    model.restore(path)
    np.testing.assert_array_equal(model.predict(GRID), before)


def test_correct_leaves_the_plain_problem_without_a_discrepancy():
    plain = rod().model
    first, second = dm.correct(plain, None, noise=0.1), dm.correct(plain)
    assert first.data.discrepancies == () and len(second.data.discrepancies) == 1
    assert type(first.data.bcs[1]) is dm.Observations
    assert type(plain.data.bcs[1]) is dde.icbc.PointSetBC


def constant_rate(rate, **options):
    return growth_model(
        equation=lambda t, u: jacobian(u, t) - rate() * u * (1 - u), discrepancy=None, **options
    )


def test_fit_learns_an_external_variable_and_warns_of_one_that_is_not_listed():
    rate = dde.Variable(3.0, "float64")
    model = constant_rate(lambda: rate)
    with pytest.warns(dm.MisspecWarning) as caught:
        model.fit(max_steps=4, progress=False)
    assert "1 trainable variable(s) that it does not learn" in str(caught[0].message)
    model.compile("adam", lr=1e-3, external_trainable_variables=[rate])
    model.fit(progress=False)
    assert rate.numpy() == pytest.approx(4, rel=1e-3)


def test_fit_sees_new_anchors_and_a_constant_that_the_script_has_changed():
    p, factor = dm.Parameter("p", 1.0), 1.0
    model = constant_rate(lambda: factor * p)
    assert model.fit(progress=False).parameters["p"] == pytest.approx(4, rel=1e-3)
    factor = 2.0
    assert dm.laplace(model, 10).parameters["p"].mean == pytest.approx(2, rel=1e-3)
    assert model.fit(progress=False).parameters["p"] == pytest.approx(2, rel=1e-3)
    model.data.add_anchors(np.array([[0.123]]))
    assert 0.123 in model._fitter.space().blocks[-1].points


def test_train_goes_on_from_a_fit_and_posteriors_leave_its_weights():
    model = growth_model(0.01)
    misfit = model.fit(progress=False, refine=False).misfit
    expected = [misfit["equation 0"] ** 2, misfit["Observations 0"] ** 2]
    assert losses(model) == pytest.approx(expected)
    model.train(iterations=3)
    before = model.predict_discrepancy(GRID)
    dm.laplace(model, 10, progress=False)
    np.testing.assert_array_equal(model.predict_discrepancy(GRID), before)


def test_the_seed_of_a_fit_and_not_the_nets_own_chooses_the_weights():
    def kernels(seed):
        observations = [dm.Observations(GRID, logistic(GRID))]
        model = dm.CorrectedModel(
            dm.CorrectedPDE(UNIT, growth, observations, 20), fnn(1, 8, 8, 8, 1)
        )
        model.fit(seed, progress=False, refine=False)
        return [layer.kernel.numpy().ravel() for layer in model.net.denses[1:3]]

    first, again, other = kernels(0), kernels(0), kernels(1)
    np.testing.assert_array_equal(first, again)
    assert error(first[0], first[1]) > 0.5 and error(first[0], other[0]) > 0.5


def test_the_cache_of_derivatives_is_left_empty():
    from deepxde.gradients import gradients_reverse

    model = growth_model()
    steps = [
        lambda: losses(model),
        lambda: model.predict(GRID, operator=growth),
        lambda: dm.laplace(model, 5, progress=False).predict(GRID, growth),
    ]
    for step in steps:
        step()
        assert not gradients_reverse.jacobian._Jacobians.Js


def test_an_equation_may_branch_on_a_tensor():
    def equation(t, u):
        if tf.reduce_max(t) > 5:
            return u
        return growth(t, u)

    model = growth_model(equation=equation)
    model.fit(progress=False)
    assert error(model.predict_discrepancy(GRID), 4 * logistic(GRID) ** 2) < 2e-3


def test_the_two_kinds_of_model_say_what_they_need():
    model = growth_model()
    with pytest.raises(RuntimeError, match="Call `compile` before `train`"):
        model.train(iterations=1)
    with pytest.raises(TypeError, match="needs a CorrectedModel"):
        losses(dde.Model(model.data, model.net))


def test_a_condition_that_the_script_adds_later_counts():
    plain = rod().model
    model = dm.correct(plain)
    plain.data.bcs.append(dde.icbc.PointSetBC(GRID[:1], GRID[:1] + 7))
    with pytest.raises(ValueError, match="3 conditions, but points for 2.*resample_train_points"):
        model.fit()
    plain.data.resample_train_points()
    plain.data.test_x = plain.data.test_y = None
    assert losses(model)[-1] == pytest.approx((model.predict(GRID[:1]).item() - 7) ** 2)


def test_a_condition_keeps_its_discrepancy_when_it_gets_a_noise():
    sensor = dde.icbc.PointSetBC(GRID, logistic(GRID))
    plain = dde.Model(
        dde.data.PDE(dde.geometry.TimeDomain(0, 1), growth, [sensor], 9), fnn(1, 4, 1)
    )
    bias = dm.Discrepancy(condition=sensor)
    assert dm.correct(plain, bias, noise=0.01)._script.targets == [("condition", 0)]
    assert bias.condition is sensor


def test_noise_that_would_apply_to_nothing_is_refused():
    with pytest.raises(ValueError, match="`noise` is for plain PointSetBC"):
        dm.correct(growth_model(), noise=0.1)


@pytest.mark.slow
def test_deepxdes_xla_switch_does_not_hang_training():
    """Under XLA the training step of a corrected two-output net does not finish compiling."""
    output = run(
        "import deepxde as dde, deepxde_misspec as dm, problems, scripts\n"
        "dde.config.enable_xla_jit(True)\n"
        "for model in (problems.growth_model(), dm.correct(scripts.pfnn().model)):\n"
        "    model.compile('adam', lr=0.01)\n"
        "    first, last = map(sum, model.train(iterations=300)[0].loss_train)\n"
        "    print('trained', last < first / 5, model.fit(progress=False).converged)"
    )
    assert output.count("trained True True") == 2, output
