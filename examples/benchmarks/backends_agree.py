"""Run scripts of DeepXDE's examples/pinn_inverse under TensorFlow and under PyTorch.

Each gets one line after it makes its model: `model = dm.correct(model, None, noise="unknown")`. It
is run up to its call of `train`, and `laplace` then gives the parameters. Under PyTorch, `tf` in a
script stands for `torch`, as the scripts' comments say. Their data must be in place.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np


def estimates(script):
    """The mean and the standard error of each parameter; without any, of the last output's mean."""
    import deepxde_misspec as dm  # isort: skip

    import deepxde as dde

    dde.config.set_random_seed(0)
    source = re.split(r"(?m)^.*model\.train\(", script.read_text())[0]
    added = r'\g<0>\n\1model = dm.correct(model, None, noise="unknown")'
    source = re.sub(r"(?m)^( *)model = dde\.Model\(.*$", added, source)
    if dde.backend.backend_name == "pytorch":
        source = source.replace("from deepxde.backend import tf", "import torch as tf")
    os.chdir(script.parent)
    exec(source, names := {"dm": dm})
    start, model = time.process_time(), names["model"]
    with warnings.catch_warnings(action="ignore"):
        posterior = dm.laplace(model, 4000, progress=False)
    found = posterior.parameters or {"mean": np.mean(posterior.predict(model.data.train_x)[:, -1])}
    rows = {name: [float(own.mean), float(own.std)] for name, own in found.items()}
    return {"seconds": time.process_time() - start, "rows": rows}


def under(backend, script):
    command = [sys.executable, __file__, "--one", str(script)]
    settings = os.environ | {"DDE_BACKEND": backend, "MPLBACKEND": "Agg"}
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"under {backend}: {done.stderr.strip().splitlines()[-1]}")
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", type=Path, nargs="+")
    parser.add_argument("--one", action="store_true", help="under the present backend alone")
    args = parser.parse_args()
    if args.one:
        return print(json.dumps(estimates(args.scripts[0].resolve())))
    for script in args.scripts:
        try:
            first, second = (under(own, script.resolve()) for own in ("tensorflow", "pytorch"))
        except RuntimeError as error:
            print(f"{script.stem} fails {error}", flush=True)
            continue
        print(f"{script.stem}: {first['seconds']:.0f} s and {second['seconds']:.0f} s of CPU")
        for name, (mean, error) in first["rows"].items():
            other = second["rows"][name][0]
            gap = abs(other - mean) / error
            print(
                f"  {name}: {mean:.7g} ± {error:.2g} and {other:.7g}, {gap:.2f} apart", flush=True
            )


if __name__ == "__main__":
    main()
