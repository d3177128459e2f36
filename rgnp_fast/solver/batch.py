"""Solves many cases, on all cores. Those with the same geometry start from one refined mesh."""

import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import numpy as np
import torch

from ..errors import SolverError
from .adaptive import Discretisation, Request, Solved, Solver
from .case import Case
from .memory import side_by_side
from .unknowns import Unknowns

Outcome = Solved | SolverError
Start = Callable[[np.ndarray], Discretisation | None]
_WORTH_FORKING = 0.2  # of work, in all
Result = TypeVar("Result")
_inherited: Callable[[int], Any]  # in a forked worker: solves the case with this number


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


class Batch:
    """Solves cases of one problem. The first case that is solved is the pilot, whose mesh the later
    ones start from.

    Args:
        start: gives a case a mesh to start from where the pilot's does not serve, or None.
    """

    def __init__(self, solver: Solver, request: Request, start: Start | None = None) -> None:
        self.solver, self.request, self._start = solver, request, start
        self._pilot: tuple[np.ndarray, Discretisation, float] | None = None
        self.needs_pilot = True

    def ask(self, request: Request) -> None:
        """Asks for more accuracy. The next case refines the pilot's mesh, and takes its place."""
        if self._pilot is not None:
            shape, at, work = self._pilot
            steps = min(at.step_tolerance, request.tolerance / 2)
            self._pilot = shape, at._replace(step_tolerance=steps), work
        self.request, self.needs_pilot = request, True

    def _solve(self, params: np.ndarray, x: np.ndarray) -> Outcome:
        shape = params[self.solver.geometry.parameters]
        start = self._pilot[1] if self._pilot and (self._pilot[0] == shape).all() else None
        try:
            start = start or (self._start(params) if self._start else None)
            # The later cases may be in workers, and are reported as they finish.
            request = self.request if self.needs_pilot else self.request._replace(watch=None)
            with torch.no_grad():
                solved, resolution = self.solver.solve(params, x, request, start)
        except SolverError as error:
            values = Case(self.solver.pde, params).describe()
            return type(error)(f"{error} (for {values})" if values else str(error))
        if self.needs_pilot:
            self._pilot, self.needs_pilot = (shape, resolution, solved.work), False
        return solved

    def outcomes(self, params: np.ndarray, x: np.ndarray | list[np.ndarray]) -> Iterator[Outcome]:
        """Each case's result or error, for params [B, P] at points [B, N, D] in unit coordinates, in order."""
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1, "blas"):
            done = 0
            while self.needs_pilot and done < len(params):
                yield self._solve(params[done], x[done])
                done += 1
            rest = range(done, len(params))
            most = 1
            if self._pilot and len(rest) * (self._pilot[2] + 0.02) > _WORTH_FORKING:
                mesh, _, degree = self._pilot[1].finer
                most = side_by_side(Unknowns(self.solver.form, mesh, degree))
            yield from in_parallel(lambda i: self._solve(params[i], x[i]), rest, most)
