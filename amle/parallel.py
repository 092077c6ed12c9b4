"""Numbered runs of one task, in this process, in local processes, or on a Dask cluster."""

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from functools import lru_cache
from typing import Any

from amle.errors import AmleError, ModelError

CONNECT_SECONDS = 4  # enough for a live scheduler, and a short wait after a mistyped address
MOST_JOBS = 1024  # more is surely a slip, and would exhaust the machine
RESTARTS = 3  # of local workers, without a run finishing in between

Task = Callable[[int], Any]


@lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Task:
    """A worker keeps its task, and with it the tapes that the model has recorded."""
    return pickle.loads(packed)


def _run(packed: bytes, number: int) -> tuple[int, Any]:
    return number, _unpacked(packed)(number)


def _packed(task: Task) -> bytes:
    import cloudpickle  # unlike pickle, it can send a function from the user's own script

    return cloudpickle.dumps(task)


def check_jobs(jobs: int) -> None:
    if isinstance(jobs, bool) or not isinstance(jobs, int) or not (jobs == -1 or 1 <= jobs <= MOST_JOBS):
        raise ModelError(f"jobs must be a number of processes up to {MOST_JOBS}, or -1 for one a core, not {jobs!r}.")


def run_all(task: Task, numbers: Sequence[int], jobs: int, scheduler: str | None = None) -> Iterator[tuple[int, Any]]:
    """(number, task(number)) for each of `numbers`, in the order in which they finish."""
    check_jobs(jobs)
    if scheduler is not None:
        return _on_cluster(_packed(task), numbers, scheduler)
    if jobs == 1 or len(numbers) < 2 or (jobs == -1 and os.cpu_count() == 1):
        return ((number, task(number)) for number in numbers)
    return _on_this_machine(task, numbers, jobs)


def _on_this_machine(task: Task, numbers: Sequence[int], jobs: int) -> Iterator[tuple[int, Any]]:
    from joblib import Parallel, delayed, parallel_config

    # The first run is made here, so that any kernel is compiled once, and not by every worker.
    yield numbers[0], task(numbers[0])
    packed = _packed(task)
    left = dict.fromkeys(numbers[1:])  # a set that keeps its order
    restarts = 0
    while left:
        try:
            # Each worker gets one BLAS thread, or they would fight over the cores.
            with parallel_config(backend="loky", inner_max_num_threads=1):
                pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
                finished = pool(delayed(_run)(packed, number) for number in list(left))
            for number, result in finished:
                del left[number]
                restarts = 0
                yield number, result
        except BrokenExecutor as error:
            restarts += 1
            if restarts > RESTARTS:
                raise AmleError("Worker processes keep dying, perhaps for lack of memory. Use fewer jobs.") from error


def _on_cluster(packed: bytes, numbers: Sequence[int], address: str) -> Iterator[tuple[int, Any]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise AmleError("A scheduler needs Dask. In amle's folder, run: pip install '.[dask]'") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise AmleError(
            f"Cannot reach a Dask scheduler at {address!r}. Check the address, such as tcp://host:8786, and "
            "that `dask scheduler` is running there."
        ) from error
    with client:
        # Each call carries the task itself: data scattered to a worker would be lost if that worker died.
        futures = [client.submit(_run, packed, number, pure=False) for number in numbers]
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except AmleError:
                raise
            except Exception as error:
                raise AmleError(
                    f"The cluster could not finish a run ({type(error).__name__}: {error}). Check that the "
                    "scheduler is up and that every worker has this version of amle."
                ) from error
