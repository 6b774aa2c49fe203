"""The threads and the cluster that work is spread over."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.common.threads import core_count

P = ParamSpec("P")
T = TypeVar("T")

_MOST_THREADS = 8
"""Each thread holds a block or a tile, and more than this gain nothing on one memory bus."""

# Reentrant, since the garbage collector may close an abandoned run while the lock is held.
_lock = threading.RLock()
_users = 0
_limit: Any = None


def local_threads() -> int:
    """How many blocks to work on at once in this process."""
    return min(core_count(), _MOST_THREADS)


def cluster_threads() -> int:
    """The threads of the dask.distributed cluster in use, or 0 if there is none."""
    if "distributed" not in sys.modules:
        return 0
    import distributed

    try:
        client = distributed.default_client()
    except ValueError:
        return 0
    return max(sum(client.nthreads().values()), 1)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, since its idle threads spin and would slow ours.

    The limit is the whole process's, so overlapping runs share it and the last one lifts it.
    """
    global _users, _limit
    with _lock:
        if _users == 0:
            _limit = _controller().limit(limits=1, user_api="blas")
            _let_other_threads_set_limits()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.restore_original_limits()
                _let_other_threads_set_limits()


def _let_other_threads_set_limits() -> None:
    """threadpoolctl 3.8 heeds only the first thread to set a limit, until that leaves a `with`."""
    with _controller().limit():
        pass


def on_serial_blas(steps: Callable[P, Steps[T]]) -> Callable[P, Steps[T]]:
    """Run a generator function under `serial_blas`."""

    @wraps(steps)
    def limited(*args: P.args, **kwargs: P.kwargs) -> Steps[T]:
        with serial_blas():
            return (yield from steps(*args, **kwargs))

    return limited


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
