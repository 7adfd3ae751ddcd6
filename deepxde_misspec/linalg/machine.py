"""The cores and the memory that this process may use."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

_thread_pools = cache(ThreadpoolController)


def blas_threads(count: int) -> Any:
    """A context in which BLAS uses this many threads."""
    return _thread_pools().limit(limits=count, user_api="blas")


@cache
def memory_limit() -> int:
    """The machine's memory in bytes, or the share of it that a container or a batch job has."""
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups, of version 1 or 2.

    A limit binds every group below it: SLURM sets one on the job, and runs the process in a task.
    A container may show its own group as the top one, where the walk ends in any case.
    """
    mount = root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            file, group = "memory.limit_in_bytes" if controllers else "memory.max", Path(name[1:])
            limits = (
                _text(mount / controllers / folder / file) for folder in (group, *group.parents)
            )
            yield from (int(limit) for limit in limits if limit.isdigit())


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def parallel_jobs(job_bytes: int) -> int:
    """One for each core, if the memory holds as many."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    available = min(psutil.virtual_memory().available, memory_limit())
    return max(1, min(cores or 1, available // job_bytes))


def in_order(task: Callable[[Any], Any], items: Sequence[Any], job_bytes: int) -> Iterator[Any]:
    """The results for some items, worked out on several cores unless this is a worker's thread.

    These threads sleep while they wait. BLAS's own spin, which starves a busy machine.
    """
    small = len(items) < 2 or job_bytes < 2**20
    if small or threading.current_thread() is not threading.main_thread():
        yield from map(task, items)
        return
    count = min(parallel_jobs(4 * job_bytes), len(items))
    with blas_threads(1), ThreadPoolExecutor(count) as pool:
        waiting: deque[Future] = deque()
        for item in items:
            waiting.append(pool.submit(task, item))
            if len(waiting) == 2 * count:  # results wait in memory until they are used
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
