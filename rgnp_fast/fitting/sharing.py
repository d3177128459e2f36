"""Shares solves out among a run's ranks, and each rank's among its cores."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from ..errors import SolverError
from ..solver.batch import in_parallel
from ..training.ranks import Ranks

Result = TypeVar("Result")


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

    own = in_parallel(guarded, range(ranks.rank, count, ranks.size), most)
    for first in range(0, count, ranks.size):
        for result in ranks.gathered(next(own, None))[: count - first]:
            if isinstance(result, SolverError):
                raise result
            assert result is not None
            yield result
