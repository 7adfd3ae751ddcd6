"""What users pass is taken as they mean it, or refused with its cause before any training."""

import warnings

import deepxde as dde
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import GRID, error, fnn, growth, growth_model, jacobian, logistic, of_state

import deepxde_misspec as dm

TIME = dde.geometry.TimeDomain(0, 1)
T, U = [0.0, 0.5, 1.0], [1.0, 2.0, 4.0]


def model_of(conditions=None, equation=growth, geometry=TIME, outputs=1, **options):
    conditions = [dm.Observations(T, U)] if conditions is None else conditions
    data = dm.CorrectedPDE(geometry, equation, conditions, 20, 2, **options)
    return dm.CorrectedModel(data, fnn(geometry.dim, 12, 12, outputs))


@pytest.mark.parametrize("kind", [dm.Observations, dm.SourceObservations])
@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        np.array,
        np.ma.array,
        tf.constant,
        lambda a: np.array(a)[:, None],
        lambda a: np.array(a, np.uint8),
        lambda a: pd.Series(a, index=[7, 3, 5]),
        lambda a: pd.Series(a, dtype="Int64"),
        lambda a: pd.DataFrame({"a": a}),
    ],
)
def test_sequences_become_columns(kind, form):
    observations = kind(form([0, 1, 2]), form([5, 3, 4]), noise=form([1, 2, 3]))
    assert observations.points.tolist() == [[0], [1], [2]]
    assert observations.values.numpy().tolist() == [[5], [3], [4]]
    assert observations.noise.tolist() == [1, 2, 3]
    assert observations.points.dtype == observations.values.numpy().dtype == np.float64


def test_one_point_and_one_value_for_all():
    assert dm.Observations([0.1, 0.2], [3.0]).points.tolist() == [[0.1, 0.2]]
    assert dm.Observations(0.1, 3.0).points.tolist() == [[0.1]]
    assert dm.Observations([0.1, 0.2], 3).values.numpy().tolist() == [[3], [3]]


@settings(deadline=None, max_examples=30, database=None)
@given(st.lists(st.sampled_from(range(4)), max_size=8))
def test_a_row_masked_in_any_argument_is_dropped(masked_in):
    masked_in = np.array([*masked_in, 3])
    rows = np.arange(1.0, len(masked_in) + 1)
    x, y, noise = (np.ma.masked_invalid(np.where(masked_in == i, np.nan, rows)) for i in range(3))
    observations = dm.Observations(x, y, noise=noise)
    for kept in (observations.points, observations.values, observations.noise):
        assert np.ravel(kept).tolist() == rows[masked_in == 3].tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": U[:2]}, r"`values` has shape \(2,\), but `points` has length 3"),
        ({"values": np.ones((3, 2))}, "each measured component its own"),
        ({"values": [1, np.inf, 2]}, "`values` holds NaN or infinity.*row 1"),
        ({"values": [None, np.nan, None]}, "holds no observations"),
        ({"points": [0, 1, np.inf]}, "`points` holds NaN or infinity.*row 2"),
        ({"points": [[0], [1, 2], [3]]}, "`points` must hold real numbers"),
        ({"points": pd.date_range("2020-01-01", periods=3)}, "`points`.*dates and durations"),
        ({"points": pd.Series(pd.to_timedelta(T, "s"))}, "`points`.*dates and durations"),
        ({"points": np.ones((3, 1, 1))}, "`points` has shape"),
        ({"points": [], "values": []}, "no observations"),
        ({"values": np.ma.masked_all(3)}, "no observations"),
        ({"values": ["a", "b", "c"]}, "`values` must hold real numbers"),
        ({"values": [1j, 2, 3]}, "`values`.*complex"),
        ({"noise": 0}, "`noise` holds 0; expected a positive"),
        ({"noise": [1, -1, 1]}, "`noise` holds -1; expected a positive"),
        ({"noise": np.nan}, "`noise` holds NaN"),
        ({"noise": [1, 1]}, "`noise` has shape"),
        ({"noise": "estimate"}, "`noise` is 'estimate'.*'unknown'"),
        ({"noise": True}, "`noise` is True"),
        ({"component": -1}, "`component` must be at least 0"),
        ({"component": [0, 1]}, "`component` must be one whole number"),
    ],
)
def test_bad_observations(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dm.Observations(**{"points": T, "values": U} | arguments)


def plain(values, component=0):
    return dde.icbc.PointSetBC(np.array(T)[:, None], np.array(values), component)


def neumann(function):
    return dde.icbc.NeumannBC(TIME, function, lambda _, on: on)


BAD_PROBLEMS = {
    "`component` of Observations 0 is 1, out": lambda: model_of([dm.Observations(T, U, 1)]),
    "`component` of PointSetBC 0 is 2, out": lambda: model_of([plain(np.c_[U], 2)]),
    "`equation` of SourceObservations 0 is 1": lambda: model_of([dm.SourceObservations(T, U, 1)]),
    r"`equations`.*\[1\], out": lambda: model_of(discrepancy=dm.Discrepancy(equations=1)),
    "`condition` of the Discrepancy is 3": lambda: model_of(
        discrepancy=dm.Discrepancy(condition=3)
    ),
    "has no observations": lambda: model_of([]),
    r"PointSetBC 0 has shape \(3, 3\).*reshape": lambda: model_of([plain(U)]),
    r"`values` of PointSetBC 0 has shape \(2, 1\)": lambda: model_of([plain([[1.0], [2.0]])]),
    "PointSetBC 0 holds NaN": lambda: model_of([plain([[1], [np.nan], [2]])]),
    r"NeumannBC 0 has shape \(2, 2\)": lambda: model_of([neumann(lambda x: x[:, 0])]),
    r"`points` of Observations 0 has shape \(3, 2\)": lambda: model_of(
        [dm.Observations(np.c_[T, T], U)]
    ),
    "ndarray 0 is no condition": lambda: model_of([np.ones(3)]),
    r"equation 0 has shape \(25, 25\).*x\[:, 0:1\]": lambda: model_of(
        equation=lambda t, u: jacobian(u, t) - t[:, 0]
    ),
    r"equation 1 has shape \(\)": lambda: model_of(equation=lambda t, u: [u, tf.reduce_sum(u)]),
    "equation 0 is NoneType": lambda: model_of(equation=lambda t, u: None),
    "returns no residual": lambda: model_of(equation=lambda t, u: []),
    "takes three arguments.*`auxiliary_var_function`": lambda: model_of(equation=lambda t, u, f: u),
    "`inputs` returned.*expected a dict": lambda: model_of(
        discrepancy=dm.Discrepancy(lambda t, u: u)
    ),
    r"`inputs` column 'u' has shape \(25, 2\)": lambda: model_of(
        equation=lambda t, u: u[:, :1], outputs=2, discrepancy=dm.Discrepancy(lambda t, u: {"u": u})
    ),
    "`net` of the Discrepancy has 2": lambda: model_of(
        discrepancy=dm.Discrepancy(net=fnn(1, 3, 2))
    ),
    "`discrepancy` is True": lambda: model_of(discrepancy=True),
    "`unknowns` holds 1.0": lambda: model_of(unknowns=[1.0]),
    "no equation or condition uses": lambda: model_of(unknowns=[dm.Parameter("k", 1)]),
    "have the name 's'": lambda: model_of(discrepancy=[dm.Discrepancy(name="s")] * 2),
    "`pde` must be a function": lambda: model_of(equation=None),
    "use correct": lambda: dm.CorrectedModel(dde.data.PDE(TIME, growth, [], 4), fnn(1, 3, 1)),
    "`net` must be a network": lambda: dm.CorrectedModel(model_of().data, [1, 8, 1]),
}


@pytest.mark.parametrize("message", BAD_PROBLEMS)
def test_bad_problems(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD_PROBLEMS[message]()


def test_conditions_alone_do_not_determine_a_discrepancy():
    model = model_of([dde.icbc.IC(TIME, lambda _: 0.1, lambda _, on: on)])
    with pytest.raises(ValueError, match="no observations"):
        model.fit()
    with pytest.warns(dm.MisspecWarning, match="no observations"):
        model.compile("adam", lr=1e-3)


@pytest.mark.parametrize("method", ["fit", "train", "check"])
def test_an_equation_that_is_not_finite_is_named_with_the_point(method):
    model = model_of(equation=lambda t, u: [growth(t, u), u / (t - 1)])
    model.compile("adam", lr=1e-3)
    call = {"fit": model.fit, "train": lambda: model.train(1), "check": lambda: dm.check(model)}
    with pytest.raises(FloatingPointError, match=r"equation 1 is NaN.*first at \[1\.\]"):
        call[method]()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.ones((3, 2)), r"`x` has shape \(3, 2\); expected \(N, 1\)"),
        ([0.1, np.nan], "`x` holds NaN"),
        (np.ma.masked_equal([0, 1], 1), "`x` has masked entries"),
    ],
)
def test_bad_points_to_predict_at(x, message):
    model = model_of()
    for predict in (model.predict, model.predict_discrepancy):
        with pytest.raises(ValueError, match=message):
            predict(x)


SQUARE = dde.geometry.Rectangle([0, 0], [1, 1])


@pytest.mark.parametrize(
    ("geometry", "inside", "outside"),
    [
        (TIME, [[0.0], [1.0], [0.1 * 3 / 0.3]], [1.01]),
        (dde.geometry.Disk([0, 0], 1), [[0, 0], [np.cos(1), np.sin(1)]], [0.9, 0.9]),
        (SQUARE - dde.geometry.Disk([0.5, 0.5], 0.2), [[0, 0], [0.7, 0.5]], [0.5, 0.5]),
        (dde.geometry.Triangle([0, 0], [1, 0], [0, 1]), [[0.2, 0.2], [0.5, 0.5]], [0.6, 0.6]),
        (dde.geometry.Polygon([[0, 0], [2, 0], [2, 1], [0, 2]]), [[1, 1], [2, 0]], [1.9, 1.9]),
        (dde.geometry.GeometryXTime(SQUARE, TIME), [[0, 0, 0], [1, 1, 1]], [0.5, 0.5, 2]),
        (dde.geometry.PointCloud(np.array([[0.0, 0], [1, 1]])), [[0, 0], [0.3, 0.4]], [2, 2]),
    ],
)
def test_observations_outside_the_geometry_get_a_warning(geometry, inside, outside):
    with warnings.catch_warnings():
        warnings.simplefilter("error", dm.MisspecWarning)
        dm.CorrectedPDE(geometry, growth, [dm.Observations(inside, 1.0)])
    with pytest.warns(dm.MisspecWarning, match="1 of the points of Observations 0 lie outside"):
        dm.CorrectedPDE(geometry, growth, [dm.Observations([*inside, outside], 1.0)])


def test_untidy_data_give_the_result_of_clean_ones():
    def fitted(t, u):
        model = model_of([dm.Observations(t, u)], discrepancy=dm.Discrepancy(of_state))
        model.fit(progress=False)
        return model.predict_discrepancy(GRID)

    t = GRID[:, 0]
    clean, truth = fitted(t, logistic(t)), 4 * logistic(GRID) ** 2
    gap = np.ma.masked_invalid(np.insert(logistic(t), 5, np.nan))
    np.testing.assert_array_equal(fitted(np.insert(t, 5, 0.11), gap), clean)
    shuffled = np.random.default_rng(0).permutation(np.r_[t, t[:10], t[:3]])
    assert error(clean, truth) < 2e-3
    assert error(fitted(shuffled, logistic(shuffled)), truth) < 2e-3


def test_integers_give_the_result_of_floats():
    def fitted(kind):
        t = np.arange(9, dtype=kind)[:, None]
        conditions = [dm.Observations(t, t**2), dde.icbc.PointSetBC(t[:1], t[:1])]
        model = model_of(conditions, lambda t, u: jacobian(u, t), dde.geometry.TimeDomain(0, 8))
        model.fit(progress=False)
        return model.predict_discrepancy(t)

    np.testing.assert_array_equal(found := fitted(int), fitted(float))
    assert error(found, -2.0 * np.arange(9)) < 0.01


def test_a_float_mismatch_is_named():
    rate = dde.Variable(1.0)
    with pytest.raises(TypeError, match="default float is float64, but a dde.Variable.*float32"):
        growth_model(equation=lambda t, u: rate * u, unknowns=[rate])
    with pytest.raises(TypeError, match=r"dde.Variable\(1.0\) is float32"):
        growth_model(equation=lambda t, u: rate * u)
    with pytest.raises(TypeError, match="default float is float64, but a dde.Variable.*float32"):
        growth_model().compile("adam", lr=1e-3, external_trainable_variables=rate)
    tf.keras.config.set_dtype_policy("float32")  # as any layer built before the switch leaves it
    with pytest.raises(TypeError, match="`net` is in float32.*before any network is built"):
        growth_model()


def test_forward_mode_in_float64_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(dde.config, "autodiff", "forward")
    with pytest.raises(NotImplementedError, match="forward-mode autodiff works in float32 only"):
        growth_model()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: dm.Discrepancy(lambda u: {"u": u}), r"`inputs` must be a function of \(x, y\)"),
        (lambda: dm.discover(None, replace=lambda u: u), "`replace` must be a function"),
        (lambda: dm.Observations(T, U, 0.1), "`component`.*noise="),
        (lambda: model_of(discrepancy=0.1), "`discrepancy`.*noise="),
        (lambda: model_of(discrepancy=of_state), r"Discrepancy\(inputs="),
        (lambda: model_of(equation=lambda t, u: np.exp(u)), "NumPy on a tensor. Use tf.exp"),
    ],
)
def test_a_beginners_mistake_gets_its_remedy(mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake()


def test_an_equation_without_points_is_refused_until_it_has_some():
    data = dde.data.PDE(TIME, growth, [dde.icbc.PointSetBC(GRID, logistic(GRID))])
    model = dm.correct(dde.Model(data, fnn(1, 16, 16, 1)))
    for method in (dm.CorrectedModel.fit, dm.laplace, dm.check):
        with pytest.raises(ValueError, match="enforced nowhere.*`num_domain`"):
            method(model)
    with pytest.warns(dm.MisspecWarning, match="not fitted"):
        model.predict_discrepancy(GRID)
    data.add_anchors(GRID)
    model.fit(progress=False)
    assert error(model.predict_discrepancy(GRID), 4 * logistic(GRID) ** 2) < 0.01


def test_restoring_the_name_that_was_given_to_save_points_to_the_file(tmp_path):
    model = model_of()
    model.save(tmp_path / "run [1]")
    with pytest.raises(FileNotFoundError, match=r"run \[1\]-0.npz"):
        model.restore(tmp_path / "run [1]")


@pytest.mark.parametrize("outputs", [None, ["u", "v"]])
@pytest.mark.parametrize(
    "system",
    [
        lambda t, y: [jacobian(y, t, i=0), jacobian(y, t, i=1)],
        lambda t, y: [jacobian(y, t, i=0) - y[:, 1:], y[:, 1:]],
    ],
)
def test_a_spline_with_too_few_outputs_is_told_how_many(system, outputs):
    data = dm.CorrectedPDE(TIME, system, [dm.Observations(T, U)], outputs=outputs)
    with pytest.raises(ValueError, match=r"`net` is Spline\(1\).*Write Spline\(2\)"):
        dm.CorrectedModel(data, dm.Spline())


def test_points_beyond_the_geometry_of_a_spline_are_not_blamed_on_the_spline():
    with pytest.warns(dm.warnings.SetupWarning, match="a Spline refuses them"):
        data = dm.CorrectedPDE(TIME, growth, [dm.Observations(U, T)])
    with pytest.raises(NotImplementedError, match="outside the geometry. Widen.*swapped.$"):
        dm.CorrectedModel(data, dm.Spline()).fit()
