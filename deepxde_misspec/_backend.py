"""Choose DeepXDE's `tensorflow` backend if none was chosen, and import it only on demand.

The package always computes with that backend. If the user's is `pytorch`, then `dde` is a second
copy of DeepXDE under another name, and `native` gives the twins there of the user's objects.
"""

import contextlib
import importlib
import importlib.util
import io
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

_TWIN = "_deepxde_for_tensorflow"


class _Lazy:
    """Stands for a module, which is imported when one of its names is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # as tools ask, which inspect every global
            raise AttributeError(attribute)
        return getattr(
            sys.modules.get(self._name) or importlib.import_module(self._name), attribute
        )


class _Twin:
    """Stands for the second copy. It has the user's geometries, and follows their settings."""

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        theirs, ours = users_dde.config, sys.modules.get(_TWIN) or _second_copy()
        ours.config.random_seed = theirs.random_seed
        if ours.config.default_float() != theirs.default_float():
            with contextlib.redirect_stdout(io.StringIO()):
                ours.config.set_default_float(theirs.default_float())
        return getattr(ours, attribute)


def _second_copy() -> Any:
    first = importlib.import_module("deepxde")
    spec: Any = importlib.util.spec_from_file_location(_TWIN, first.__file__)
    module = sys.modules[_TWIN] = importlib.util.module_from_spec(spec)
    sys.modules[f"{_TWIN}.geometry"] = first.geometry
    importlib.import_module("tensorflow")
    before, os.environ["DDE_BACKEND"] = os.environ.get("DDE_BACKEND", "pytorch"), "tensorflow"
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # it would announce its backend
            spec.loader.exec_module(module)
    finally:
        os.environ["DDE_BACKEND"] = before
    return module


def _chosen_backend() -> str | None:
    """The backend that DeepXDE has loaded or would load, in its own order of preference."""
    if "deepxde.backend" in sys.modules:
        return sys.modules["deepxde.backend"].backend_name
    for variable in ("DDE_BACKEND", "DDEBACKEND"):
        if variable in os.environ:
            return os.environ[variable]
    settings = Path.home() / ".deepxde" / "config.json"
    if settings.exists():
        try:
            return json.loads(settings.read_text()).get("backend", "").lower()
        except (ValueError, AttributeError, OSError) as error:
            raise ImportError(
                f"DeepXDE's {settings} cannot be read ({error}). Delete it, or set the "
                "environment variable DDE_BACKEND=tensorflow."
            ) from None
    return None


def _backend() -> str:
    """Without a choice, make `import deepxde` load TensorFlow's."""
    if (backend := _chosen_backend()) is None:
        os.environ["DDE_BACKEND"] = backend = "tensorflow"
    if backend not in ("tensorflow", "pytorch"):
        raise ImportError(
            f"deepxde_misspec needs DeepXDE's 'tensorflow' or 'pytorch' backend, but {backend!r} "
            "is selected. Set the environment variable DDE_BACKEND=tensorflow, or "
            "DDE_BACKEND=pytorch, before deepxde is imported."
        )
    return backend


def native(given: Any, points: Any = None) -> Any:
    """A user's function, condition, variable, problem or callback, or a list, for TensorFlow.

    `points` are some at which a function that is written like an equation can be tried.
    """
    if not (IS_PYTORCH and "deepxde" in sys.modules):
        return given
    return importlib.import_module(f"{__package__}.pytorch.twins").twin_of(given, points)


def import_under_mpi() -> None:
    """Under Open MPI, DeepXDE asks for Horovod, which this backend lacks and we do not need."""
    if (size := os.environ.pop("OMPI_COMM_WORLD_SIZE", None)) is not None:
        try:
            importlib.import_module("deepxde")
        finally:
            os.environ["OMPI_COMM_WORLD_SIZE"] = size


IS_PYTORCH = _backend() == "pytorch"
if TYPE_CHECKING:
    import deepxde as dde
    import deepxde as users_dde
    import tensorflow as tf
else:
    users_dde, tf = _Lazy("deepxde"), _Lazy("tensorflow")
    dde = _Twin() if IS_PYTORCH else users_dde

__all__ = ["IS_PYTORCH", "dde", "native", "tf", "users_dde"]

import_under_mpi()
