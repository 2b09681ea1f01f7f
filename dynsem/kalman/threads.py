"""Python threads for kernels that release the GIL: safe beside users' own threads, and after a fork."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")

_limit: ContextVar[int | None] = ContextVar("limit", default=None)


def cores() -> int:
    """The processors that this process may use, or fewer if NUMBA_NUM_THREADS says so."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(found, int(asked))) if asked.isdigit() else found


def count() -> int:
    return _limit.get() or cores()


@contextlib.contextmanager
def limit(threads: int | None) -> Iterator[None]:
    """Use at most this many threads within the block; None leaves the limit as it is."""
    token = _limit.set(threads or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(cores(), 4), thread_name_prefix="dynsem")


def spread(task: Callable[[int], Result], parts: int) -> list[Result]:
    """task(0), ..., task(parts - 1) at once; the first runs on the caller's thread."""
    others = [_pool(os.getpid()).submit(task, part) for part in range(1, parts)]
    return [task(0), *(other.result() for other in others)]
