"""Settings and fixtures for all tests. Tests run in float64 unless they ask otherwise."""

import os
import random

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ["MPLBACKEND"] = "Agg"
os.environ["DDE_BACKEND"] = "tensorflow"
random.seed(0)  # DeepXDE draws the seeds of its initialisers when it is imported

from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from problems import use_float  # noqa: E402


def pytest_configure(config):
    """Parallel workers inherit this. Each has one core, where more threads only compete."""
    if getattr(config.option, "numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def default_float():
    use_float("float64")


@pytest.fixture(autouse=True)
def global_seeds():
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002  (DeepXDE samples points with the global generator)


@pytest.fixture(params=["float32", "float64"])
def either_float(request, default_float):
    use_float(request.param)
    return request.param


@pytest.fixture
def by_collocation(monkeypatch):
    """Initial value problems are solved as those are that the integrator cannot take."""
    monkeypatch.setattr("deepxde_misspec.model.fitter.Fitter.integrated", lambda _: None)


@pytest.fixture(params=["integrator", "collocation"])
def either_solver(request):
    if request.param == "collocation":
        request.getfixturevalue("by_collocation")


@pytest.fixture(scope="session")
def outside_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data are not in ../shared/data")
    return folder
