"""Run one benchmark: `python examples/benchmarks <name> [its arguments]`. With no name, list them.

Each ends with the same line: its CPU time, its wall time, its memory and the machine.
"""

import ast
import os
import platform
import resource
import runpy
import sys
import time
from pathlib import Path


def benchmarks():
    """The first line of each one's description. The other modules here hold shared problems."""
    sources = {
        path.stem: path.read_text("utf-8") for path in Path(__file__).parent.glob("[a-z]*.py")
    }
    return {
        name: ast.get_docstring(ast.parse(source)).splitlines()[0]
        for name, source in sorted(sources.items())
        if '__name__ == "__main__"' in source
    }


def main(name=None, *arguments):
    if name not in (known := benchmarks()):
        print(__doc__, *(f"{key:16}{line}" for key, line in known.items()), sep="\n")
        return 0 if name in (None, "-h", "--help") else 2
    start, sys.argv[1:] = time.perf_counter(), arguments
    runpy.run_module(name, run_name="__main__", alter_sys=True)
    cpu = sum(os.times()[:4])  # with that of any workers
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"\n{name}: {cpu:.0f} s of CPU in {time.perf_counter() - start:.0f} s, {memory:.2f} GB, on "
        f"{os.cpu_count()} cores of {platform.machine()} with Python {platform.python_version()}."
    )
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
