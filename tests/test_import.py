"""The choice of DeepXDE's backend, which only a new process can show."""

import pytest
from processes import run

NOTHING_CHOSEN = {"DDE_BACKEND": None, "DDEBACKEND": None}


@pytest.mark.parametrize("variable", NOTHING_CHOSEN)
def test_another_backend_in_the_environment_is_refused(variable, tmp_path):
    chosen = NOTHING_CHOSEN | {variable: "pytorch"}
    output = run("import deepxde_misspec", fails=True, HOME=tmp_path, **chosen)
    assert "ImportError" in output and "'pytorch' is selected" in output
    assert "DDE_BACKEND=tensorflow" in output


@pytest.mark.parametrize(
    ("settings", "message"),
    [('{"backend": "JAX"}', "'jax' is selected"), ("{", "config.json cannot be read")],
)
def test_another_backend_or_damage_in_the_settings_is_named(settings, message, tmp_path):
    (tmp_path / ".deepxde").mkdir()
    (tmp_path / ".deepxde" / "config.json").write_text(settings)
    assert message in run("import deepxde_misspec", fails=True, HOME=tmp_path, **NOTHING_CHOSEN)


@pytest.mark.slow
def test_another_backend_that_is_already_loaded_is_refused(tmp_path):
    code = "import deepxde, os; del os.environ['DDE_BACKEND']; import deepxde_misspec"
    output = run(code, fails=True, HOME=tmp_path, DDE_BACKEND="tensorflow.compat.v1")
    assert "'tensorflow.compat.v1' is selected" in output


def test_with_none_chosen_it_is_tensorflow_and_no_choice_is_written(tmp_path):
    code = (
        "import deepxde_misspec, deepxde as dde, tensorflow as tf\n"
        "print('found', dde.backend.backend_name, tf.executing_eagerly(), dde.config.real(tf).name)"
    )
    assert "found tensorflow True float32" in run(code, HOME=tmp_path, **NOTHING_CHOSEN)
    # Keras and Matplotlib keep folders of their own there, whoever imports them.
    assert {path.name for path in tmp_path.iterdir()} <= {".keras", ".cache", ".config"}
