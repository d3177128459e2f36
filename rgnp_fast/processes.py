"""Shares jobs among a machine's cores, and among the ranks of a run."""

import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import torch

from .errors import SolverError
from .ranks import Ranks

Result = TypeVar("Result")
_inherited: Callable[[int], Any]  # in a forked worker: does the job with this number


def _start_worker(job: Callable[[int], Any]) -> None:
    global _inherited
    _inherited = job
    torch.set_num_threads(1)


def _run_inherited(index: int) -> Any:
    return _inherited(index)


def in_parallel(
    job: Callable[[int], Result], indices: Sequence[int], most: int
) -> Iterator[Result]:
    """`map`, on all cores, but no more than `most`.

    Workers are forked, so a user's script needs no guard. That is safe on Linux alone.
    """
    workers = min(torch.get_num_threads(), len(indices), most)
    if workers < 2 or sys.platform != "linux" or multiprocessing.current_process().daemon:
        yield from map(job, indices)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start_worker, (job,))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of forking with idle threads
            outcomes = pool.map(_run_inherited, indices)
        yield from outcomes
    except BrokenProcessPool:
        raise SolverError("a worker of the solver was killed, perhaps for lack of memory") from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def shared_out(
    job: Callable[[int], Result], count: int, ranks: Ranks, is_long: bool, most: int
) -> Iterator[Result]:
    """The results of jobs 0 to count - 1 in order, on every rank. Brief ones are simply done by each.

    A rank does at most `most` at once.
    """
    if ranks.size == 1 or not is_long:
        yield from in_parallel(job, range(count), most if is_long else 1)
        return

    def guarded(number: int) -> Result | SolverError:
        try:
            return job(number)
        except SolverError as error:  # the other ranks are waiting
            return error

    share = in_parallel(guarded, range(ranks.rank, count, ranks.size), most)
    for first in range(0, count, ranks.size):
        for result in ranks.gathered(next(share, None))[: count - first]:
            if isinstance(result, SolverError):
                raise result
            assert result is not None
            yield result
