"""Run Python code in a new process that can import the helpers of the tests."""

import os
import subprocess
import sys
from pathlib import Path


def start(code, **variables):
    """Start the code. An environment variable that is given as None is removed."""
    path = filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path)} | variables
    return subprocess.Popen(
        [sys.executable, "-c", code],
        env={name: str(value) for name, value in environment.items() if value is not None},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run(code, fails=False, **variables):
    """What the code prints, once it has ended as expected."""
    with start(code, **variables) as process:
        try:
            output = process.communicate(timeout=900)[0]
        finally:
            process.kill()
    assert bool(process.returncode) == fails, output
    return output
