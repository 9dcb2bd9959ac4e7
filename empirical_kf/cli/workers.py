"""Work on several recordings at once, under one progress bar."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from functools import partial
from typing import Any, TypeVar

from empirical_kf.cli.console import progress_bar
from empirical_kf.errors import EmpiricalKfError

_Result = TypeVar('_Result')
Progress = Callable[[float], None]

#: In a worker: each job's share done, then a flag that asks all to stop.
_shared: Any = None


def run_jobs(label: str, jobs: Sequence[Callable[[Progress], _Result]]) -> list[_Result]:
    """Return each job's result, or raise the first failure and stop the others.

    A job is called with a function to report its progress to. It and its result must pickle.
    """
    cores = len(os.sched_getaffinity(0)) if sys.platform == 'linux' else os.cpu_count() or 1
    with progress_bar(label) as show:
        if min(cores, len(jobs)) > 1:
            return _in_parallel(jobs, min(cores, len(jobs)), show)
        return [job(partial(_part, show, at, len(jobs))) for at, job in enumerate(jobs)]


def _part(show: Progress, index: int, count: int, share: float) -> None:
    show((index + share) / count)


def _in_parallel(
    jobs: Sequence[Callable[[Progress], _Result]], count: int, show: Progress
) -> list[_Result]:
    # Processes, because decoding a bag holds the GIL. Forking spares each the imports.
    context = multiprocessing.get_context('fork' if sys.platform == 'linux' else None)
    shared = context.RawArray('d', len(jobs) + 1)
    pool = futures.ProcessPoolExecutor(count, context, _start_worker, (shared,))
    try:
        pending = started = [pool.submit(_work, job, index) for index, job in enumerate(jobs)]
        while pending:
            done, waiting = futures.wait(pending, 0.1, futures.FIRST_EXCEPTION)
            for future in sorted(done, key=started.index):
                future.result()
            pending = list(waiting)
            show(sum(shared[:-1]) / len(jobs))
        return [future.result() for future in started]
    except futures.BrokenExecutor:
        raise EmpiricalKfError(
            'a worker process was killed, perhaps for lack of memory; give fewer recordings at once'
        ) from None
    finally:
        shared[-1] = 1.0
        pool.shutdown(cancel_futures=True)


def _start_worker(shared: Any) -> None:
    global _shared
    _shared = shared
    # Ctrl-C reaches every process. Only the parent acts on it, and stops the workers in order.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Exit if the parent is killed outright, after which the pool would wait for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(job: Callable[[Progress], _Result], index: int) -> _Result:
    def progress(share: float) -> None:
        _shared[index] = share
        if _shared[-1]:
            raise KeyboardInterrupt

    progress(0.0)
    return job(progress)
