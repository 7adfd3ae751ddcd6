"""The choice of DeepXDE's backend, which only a new process can show."""

import pytest
from processes import run

NOTHING_CHOSEN = {"DDE_BACKEND": None, "DDEBACKEND": None}


@pytest.mark.parametrize("variable", NOTHING_CHOSEN)
def test_another_backend_in_the_environment_is_refused(variable, tmp_path):
    chosen = NOTHING_CHOSEN | {variable: "paddle"}
    output = run("import deepxde_misspec", fails=True, HOME=tmp_path, **chosen)
    assert "ImportError" in output and "'paddle' is selected" in output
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


def test_importing_prints_nothing_and_changes_no_global_state():
    code = """
import os, random, signal, sys, threading, warnings
import deepxde as dde, matplotlib, numpy as np, sympy, tensorflow as tf

def state():
    return repr([
        os.environ, sys.path, warnings.filters, random.getstate(), np.random.get_state(),
        np.geterr(), np.get_printoptions(), dict.copy(matplotlib.rcParams), vars(dde.config),
        vars(dde.Model), vars(dde.data.PDE), vars(dde.grad), tf.keras.config.floatx(),
        tf.config.functions_run_eagerly(), tf.config.get_visible_devices(),
        signal.getsignal(signal.SIGINT), threading.enumerate(),
    ])

before = state()
print("<", flush=True)
import deepxde_misspec
print(">", state() == before, flush=True)
tf.config.threading.set_inter_op_parallelism_threads(1)  # refused once TensorFlow has started
"""
    assert "<\n> True" in run(code)
