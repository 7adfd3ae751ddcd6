"""Saved models and posteriors: nothing is lost, and a wrong file is named."""

import json
import os
import warnings

import deepxde as dde
import numpy as np
import pytest
import stored
from problems import GRID, fnn, growth_model, use_float
from processes import run
from scripts import built
from stored import QUIET, assert_same, outputs

import deepxde_misspec as dm
from deepxde_misspec import _archive

pytestmark = pytest.mark.filterwarnings("ignore:HMC has not converged")
METHODS = ["laplace", "ensemble", "hmc"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A folder with a file for the model and for each kind of posterior, and the originals."""
    use_float("float64")
    folder, model = tmp_path_factory.mktemp("saved"), stored.model()
    results = {
        "laplace": dm.laplace(model, 20, **QUIET),
        "ensemble": dm.ensemble(model, 3, **QUIET),
        "hmc": dm.hmc(model, 10, 2, warmup=40, xla=False, **QUIET),
    }
    for name, posterior in results.items():
        posterior.save(folder / name)
    assert model.save(folder / "model") == str(folder / "model-0.npz")
    return folder, results | {"model": model}


@pytest.mark.parametrize("method", METHODS)
def test_a_loaded_posterior_is_identical_and_leaves_the_model_alone(saved, method, tmp_path):
    folder, results = saved
    model = stored.model()
    before = outputs(model)
    loaded = dm.load(folder / method, model)
    assert_same(outputs(loaded), outputs(results[method]))
    assert loaded.diagnostics == results[method].diagnostics
    assert_same(outputs(model), before)
    loaded.save(tmp_path / "again")
    assert_same(numbers(tmp_path / "again"), numbers(folder / method))


def numbers(path):
    with np.load(path, allow_pickle=False) as file:
        return {name: file[name] for name in file if file[name].dtype.kind != "U"}


def test_a_restored_model_is_identical_and_needs_no_new_fit(saved):
    folder, results = saved
    model = stored.model()
    model.restore(folder / "model-0.npz")
    assert_same(outputs(model), outputs(results["model"]))
    np.testing.assert_equal(vars(model.report), vars(results["model"].report))
    assert_same(outputs(dm.laplace(model, 20, **QUIET)), outputs(results["laplace"]))


@pytest.mark.slow
def test_identical_in_a_new_process(saved, tmp_path):
    folder, results = saved
    run(
        "import stored, numpy as np, deepxde_misspec as dm\n"
        "stored.use_float('float64')\n"
        "model = stored.model()\n"
        f"results = {{name: dm.load({str(folder)!r} + '/' + name, model) for name in {METHODS}}}\n"
        f"model.restore({str(folder / 'model-0.npz')!r})\n"
        "for name, result in (results | {'model': model}).items():\n"
        f"    np.savez({str(tmp_path)!r} + '/' + name, **stored.outputs(result))"
    )
    for name, result in results.items():
        assert_same(numbers(tmp_path / f"{name}.npz"), outputs(result))


def test_a_model_trained_by_adam_is_restored(tmp_path, either_float):
    model, other = stored.model(), stored.model()
    model.compile("adam", lr=0.01)
    model.train(iterations=5, model_save_path=str(tmp_path / "model"))
    other.restore(tmp_path / "model-5.npz")
    assert_same(outputs(other), outputs(model))
    assert other.report is None


def test_weights_that_are_not_trained_are_kept(tmp_path):
    def build():
        with built("frozen_features") as case:
            return dm.correct(case.model, noise=0.01)

    model, other = build(), build()
    posterior = dm.laplace(model, 5, **QUIET)
    posterior.save(tmp_path / "posterior")
    before = other.predict(GRID)
    loaded = dm.load(tmp_path / "posterior", other)
    np.testing.assert_array_equal(loaded.predict(GRID).draws, posterior.predict(GRID).draws)
    np.testing.assert_array_equal(other.predict(GRID), before)
    other.restore(model.save(tmp_path / "model"))
    np.testing.assert_array_equal(other.predict(GRID), model.predict(GRID))


def transformed():
    net = fnn(1, 10, 2)
    net.apply_output_transform(lambda t, y: y + 1e-3 * t)
    return net


OTHER_NETS = {
    r"solution \(2x10 11x2\).*not solution \(2x9": lambda: stored.model(fnn(1, 9, 2)),
    "another activation": lambda: stored.model(dde.nn.FNN([1, 10, 2], "sin", "Glorot normal")),
    "activation or transform": lambda: stored.model(transformed()),
    "float64, not .*float32": lambda: use_float("float32") or stored.model(),
    r"rate \(1x1\)": growth_model,
}
OTHER_PROBLEMS = [
    ({"forcing": 1e-3}, "its equation 0 is not the same"),
    ({"start": 0.11}, "its IC 0 is not the same"),
    ({"upper": 8.0}, "other bounds or another prior"),
    ({"noise": 0.01}, "another noise"),
    ({"change": lambda u: u[::-1]}, "other observations"),
    ({"change": lambda u: u + 1e-5 * (u > 0.8)}, "other observations"),
]


@pytest.mark.parametrize("message", OTHER_NETS)
def test_a_file_for_other_networks_is_refused_and_changes_nothing(saved, message):
    model = OTHER_NETS[message]()
    before = model.predict(GRID)
    with pytest.raises(ValueError, match=f"different model.*{message}"):
        dm.load(saved[0] / "laplace", model)
    with pytest.raises(ValueError, match=f"different model.*{message}"):
        model.restore(saved[0] / "model-0.npz")
    np.testing.assert_array_equal(model.predict(GRID), before)


@pytest.mark.parametrize(("options", "message"), OTHER_PROBLEMS)
def test_a_file_for_another_problem_gives_only_starting_weights(saved, options, message):
    model = stored.model(**options)
    with pytest.raises(ValueError, match=f"different model.*{message}"):
        dm.load(saved[0] / "laplace", model)
    with pytest.warns(dm.MisspecWarning, match=f"different model.*{message}.*starting point"):
        model.restore(saved[0] / "model-0.npz")
    assert model.report is None
    np.testing.assert_array_equal(model.predict(GRID), saved[1]["model"].predict(GRID))


def test_a_truncated_or_damaged_file_is_never_misread(saved, tmp_path):
    path, good = tmp_path / "bad", (saved[0] / "ensemble").read_bytes()
    model = saved[1]["model"]
    cuts = [good[:size] for size in (0, 3, 100, len(good) // 2, len(good) - 1)]
    for content in [*cuts, good.replace(b"\n", b"\r\n"), b"t,u\n0,1\n"]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not a deepxde-misspec file"):
            dm.load(path, model)
    expected = _archive.read(saved[0] / "ensemble", "posterior")
    # Flip single bits, most of them in the zip's directory, which no checksum covers.
    for position in [*range(0, len(good), 997), *range(len(good) - 400, len(good))]:
        flipped = good[position] ^ (1 << position % 8)
        path.write_bytes(good[:position] + bytes([flipped]) + good[position + 1 :])
        try:
            found = _archive.read(path, "posterior")
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            np.testing.assert_equal(found, expected)


def rewritten(source, path, **changes):
    with np.load(source) as file:
        arrays = dict(file)
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | changes.pop("header", {}))
    np.savez(path, **{name: a for name, a in (arrays | changes).items() if a is not None})
    return path


def test_a_newer_version_another_kind_a_pickle_and_a_missing_array(saved, tmp_path):
    folder, model, path = saved[0], saved[1]["model"], tmp_path / "file.npz"
    with pytest.raises(ValueError, match="version 5, which is newer.*Upgrade"):
        dm.load(rewritten(folder / "hmc", path, header={"version": 5}), model)
    with pytest.raises(ValueError, match="holds a model; expected a posterior"):
        dm.load(folder / "model-0.npz", model)
    with pytest.raises(ValueError, match="holds a posterior; expected a model"):
        model.restore(folder / "hmc")
    for damage in ({"fit/z": np.array([{}], object)}, {"fit/z": None}):
        with pytest.raises(ValueError, match="damaged"):
            dm.load(rewritten(folder / "hmc", path, **damage), model)
    with pytest.raises(FileNotFoundError, match="absent"):
        dm.load(tmp_path / "absent", model)


def test_a_failed_write_leaves_the_old_file(saved, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path = tmp_path / "new folder" / "posterior"
    saved[1]["laplace"].save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        saved[1]["hmc"].save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def assert_opens(folder, scratch, net=lambda: None):
    expected = numbers(folder / "posterior_outputs.npz")
    model = stored.model(net())
    assert_same(outputs(dm.load(folder / "posterior.npz", model)), expected, 1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dm.MisspecWarning)
        model.restore(folder / "model-0.npz")
    assert model.report.converged
    assert_same(outputs(model), numbers(folder / "model_outputs.npz"), 1e-9)
    scratch.write_bytes((folder / "checkpoint.npz").read_bytes())
    resumed = dm.hmc(stored.model(net()), 6, 1, warmup=44, xla=False, checkpoint=scratch, **QUIET)
    np.testing.assert_allclose(resumed.parameters["rate"].draws, expected["rate"], 1e-9)


@pytest.mark.slow
def test_files_written_as_the_stored_ones_are_open(tmp_path):
    stored.write_files(tmp_path)
    assert_opens(tmp_path, tmp_path / "scratch")


@pytest.mark.parametrize("name", stored.NETS)
def test_the_stored_files_of_each_version_open(name, tmp_path):
    assert_opens(stored.FILES / name, tmp_path / "scratch", stored.NETS[name])


@pytest.mark.parametrize(("version", "error"), [("version_3", 1e-9), ("version_4", 1e-6)])
def test_the_stored_files_of_a_located_term_and_correlated_errors_open(version, error):
    folder, model = stored.FILES / version / "open", stored.open_model()
    posterior = dm.load(folder / "posterior.npz", model)
    with warnings.catch_warnings(action="error", category=dm.MisspecWarning):
        model.restore(folder / "model-0.npz")
    assert_same(stored.open_outputs(model, posterior), numbers(folder / "outputs.npz"), error)


def test_the_stored_files_of_an_integrator_open(tmp_path):
    folder, model = stored.FILES / "version_4" / "text", stored.text_model()
    expected = numbers(folder / "outputs.npz")
    assert_same(stored.text_outputs(dm.load(folder / "posterior.npz", model)), expected, 1e-6)
    (tmp_path / "scratch").write_bytes((folder / "checkpoint.npz").read_bytes())
    resumed = dm.hmc(model, 6, 1, warmup=40, checkpoint=tmp_path / "scratch", **QUIET)
    assert_same(stored.text_outputs(resumed), expected, 1e-6)


def test_stored_hypotheses_open():
    folder = stored.FILES / "version_4" / "hypotheses"
    found = stored.hypotheses_outputs(dm.load(folder / "file.npz"))
    assert_same(found, numbers(folder / "outputs.npz"), 1e-6)


def test_a_study_of_version_4_opens():
    folder = stored.FILES / "version_4" / "study"
    posterior = dm.load(folder / "posterior.npz", stored.study_model())
    stored.assert_same(stored.study_outputs(posterior), np.load(folder / "outputs.npz"), 1e-5)
