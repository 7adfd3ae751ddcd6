"""Genetic programming by PySR, in a process of its own.

Importing PySR starts Julia, which takes over signals and does not mix well with TensorFlow.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ..formulas.formula import FUNCTIONS
from .engine import EngineError, Task

_WORKER = Path(__file__).with_name("pysr_worker.py")
# Julia compiles the search before PySR's own clock starts.
_START_SECONDS = 300.0
_REMEDY = (
    'Run `python -c "import pysr"` once, with a network connection, to install Julia and its '
    "packages, or pass engine='operon'."
)


def is_installed() -> bool:
    """Whether PySR is there, found without importing it."""
    return importlib.util.find_spec("pysr") is not None


def request(task: Task, folder: str) -> dict[str, dict[str, Any]]:
    """The arguments of ``PySRRegressor`` and of its ``fit``."""
    return {
        "regressor": {
            "binary_operators": [name for name in task.operators if name not in FUNCTIONS],
            "unary_operators": [name for name in task.operators if name in FUNCTIONS],
            "niterations": 40,
            "max_evals": 1_000_000,
            "maxsize": 20,
            "timeout_in_seconds": task.seconds,
            # PySR comes compiled for 32 bits. The task is scaled, and we refit every constant.
            "precision": 32,
            "print_precision": 12,
            "random_state": task.seed,
            "deterministic": True,
            "parallelism": "serial",
            "progress": False,
            "verbosity": 0,
            "output_directory": folder,
        },
        "fit": {
            "X": task.inputs.tolist(),
            "y": task.values.tolist(),
            "weights": task.weights.tolist(),
            "variable_names": task.names,
        },
    }


def search(task: Task) -> list[str]:
    """PySR's front of accuracy against complexity."""
    if not is_installed():
        raise EngineError(
            "engine='pysr' needs PySR, which is not installed. Run "
            "`pip install pysr`, or pass engine='operon'."
        )
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
        # Otherwise a missing Julia starts a download that has no time-out.
        "PYTHON_JULIAPKG_OFFLINE": "yes",
        "JULIA_PKG_OFFLINE": "true",
    }
    limit = task.seconds + _START_SECONDS
    with tempfile.TemporaryDirectory(prefix="deepxde-misspec-") as folder:
        question, answer = Path(folder, "request.json"), Path(folder, "front.json")
        question.write_text(json.dumps(request(task, folder)), encoding="utf-8")
        try:
            # -P keeps this folder's modules from shadowing those that PySR imports.
            process = subprocess.run(
                [sys.executable, "-P", str(_WORKER), str(question), str(answer)],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            raise EngineError(f"PySR gave no answer in {limit:.0f} s. {_REMEDY}") from None
        if process.returncode != 0 or not answer.exists():
            lines = process.stderr.strip().splitlines() or [f"exit status {process.returncode}"]
            raise EngineError(f"PySR could not run ({lines[-1]}). {_REMEDY}")
        return [str(text) for text in json.loads(answer.read_text(encoding="utf-8"))]
