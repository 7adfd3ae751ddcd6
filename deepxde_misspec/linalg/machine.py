"""The cores and the memory that this process may use."""

import os
import sys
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
    """The machine's memory in bytes, or a container's share of it."""
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if os.access(limit, os.R_OK) else ""
    return min(psutil.virtual_memory().total, int(text) if text.isdigit() else sys.maxsize)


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
