"""Import DeepXDE on its `tensorflow` backend, choosing that backend only if none was chosen."""

import importlib
import json
import os
import sys
from pathlib import Path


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


def import_deepxde() -> None:
    """Under Open MPI, DeepXDE asks for Horovod, which this backend lacks and we do not need."""
    size = os.environ.pop("OMPI_COMM_WORLD_SIZE", None)
    try:
        importlib.import_module("deepxde")
    finally:
        if size is not None:
            os.environ["OMPI_COMM_WORLD_SIZE"] = size


require_tensorflow()
import_deepxde()
