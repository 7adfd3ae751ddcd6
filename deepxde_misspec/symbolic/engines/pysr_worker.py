"""Run PySR searches, one for each line of JSON on standard input, and answer each with a line.

This is a script. It must not import the package around it, which would load TensorFlow.
"""

import json
import os
import time
from typing import Any, TextIO


def private_streams() -> tuple[TextIO, TextIO]:
    """Standard input and output, out of reach of Julia, which reads one and prints to the other."""
    requests = os.fdopen(os.dup(0), encoding="utf-8")
    answers = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return requests, answers


def answer(request: dict[str, Any], first: bool) -> dict[str, Any]:
    """The front and the seconds of its search, or an error and whether PySR had started."""
    started = False
    try:
        # First, as PySR asks: NumPy could load older libraries than Julia needs.
        from pysr import PySRRegressor  # noqa: I001
        import numpy as np

        started, options = True, request["regressor"]
        data = request["fit"] | {n: np.array(request["fit"][n]) for n in ("X", "y", "weights")}
        # PySR does not say whether its time ran out, so we time it. Its own clock starts once
        # Julia has compiled the search, which the shortest of searches gets done.
        if first:
            PySRRegressor(**options | {"niterations": 1, "max_evals": 1}).fit(**data)
        regressor, start = PySRRegressor(**options), time.monotonic()
        regressor.fit(**data)
        seconds = time.monotonic() - start
        return {"front": list(regressor.equations_["equation"]), "seconds": seconds}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}", "started": started}


def main() -> None:
    requests, answers = private_streams()
    for index, line in enumerate(requests):
        print(json.dumps(answer(json.loads(line), index == 0)), file=answers, flush=True)


if __name__ == "__main__":
    main()
