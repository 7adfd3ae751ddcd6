"""Run one PySR search: ``python pysr_worker.py request.json front.json``.

This is a script. It must not import the package around it, which would load TensorFlow.
"""

import json
import sys
from pathlib import Path


def main(question: Path, answer: Path) -> None:
    # First, as PySR asks: NumPy could load older libraries than Julia needs.
    from pysr import PySRRegressor  # noqa: I001
    import numpy as np

    request = json.loads(question.read_text(encoding="utf-8"))
    arguments = request["fit"]
    for name in ("X", "y", "weights"):
        arguments[name] = np.array(arguments[name])
    regressor = PySRRegressor(**request["regressor"])
    regressor.fit(**arguments)
    answer.write_text(json.dumps(list(regressor.equations_["equation"])), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
