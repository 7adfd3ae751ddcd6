"""Choose DeepXDE's `tensorflow` backend if none was chosen, and import both only on demand."""

import importlib
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any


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


if TYPE_CHECKING:
    import deepxde as dde
    import tensorflow as tf
else:
    dde, tf = _Lazy("deepxde"), _Lazy("tensorflow")

__all__ = ["dde", "tf"]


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


def require_tensorflow() -> None:
    """Make `import deepxde` load the tensorflow backend, or say why it will not."""
    backend = _chosen_backend()
    if backend is None:
        os.environ["DDE_BACKEND"] = "tensorflow"
    elif backend != "tensorflow":
        raise ImportError(
            f"deepxde_misspec needs DeepXDE's 'tensorflow' backend, but {backend!r} is selected. "
            "Set the environment variable DDE_BACKEND=tensorflow before deepxde is imported."
        )


def import_under_mpi() -> None:
    """Under Open MPI, DeepXDE asks for Horovod, which this backend lacks and we do not need."""
    if (size := os.environ.pop("OMPI_COMM_WORLD_SIZE", None)) is not None:
        try:
            importlib.import_module("deepxde")
        finally:
            os.environ["OMPI_COMM_WORLD_SIZE"] = size


require_tensorflow()
import_under_mpi()
