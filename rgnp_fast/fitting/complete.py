"""Takes a started model to its end, turning from the basis to the network if that should be sooner."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..basis.basis import Basis
from ..errors import SolverError, UnboundedError
from ..forward.cases.source import Request
from ..forward.effort import EXPENSIVE, Effort
from ..forward.surrogate import Surrogate
from ..network.training.data_term import DataTerm
from ..observations.data import Data
from ..problem.priors import Priors
from ..problem.terms import EXTREMES
from ..solver import source_for
from .basis_run import BasisRun
from .network_run import Hook, NetworkRun
from .start import Start, with_network, without_infinite
from .storage.stored import Trained

_OFF_CENTRE = 0.56  # a quantile of each prior; at its centre a field may vanish by symmetry


class Job(NamedTuple):
    """What a run is given beside its model."""

    folder: Path | None
    data: Data | None
    noise: Any
    progress: bool
    hook: Hook | None


def _complete_basis(basis: Basis, start: Start, job: Job) -> None:
    record, leads = start.trained.record, start.ranks.rank == 0
    data = None if job.data is None else DataTerm(basis, job.data, job.noise)
    if data is not None and data.observe is not None:
        raise SolverError("readings through `observe` can train only the network")
    record.take_data(data.digest() if data else None, is_resumed=start.optimiser is not None)
    folder, show = job.folder if leads else None, job.progress and leads
    run = BasisRun(basis, record, folder, start.optimiser, show, start.ranks)
    run.complete(start.ranks.device)
    if data is not None and leads:
        data.warn_if_unexplained()


def _look_for_infinite_outputs(model: Surrogate) -> None:
    """Raises `UnboundedError` before a network is trained. A basis finds out from its own first case."""
    extremes = [
        name
        for name, output in model.quantities.items()
        if output.takes_derivatives and any(t.integral.kind in EXTREMES for t in output.integrals)
    ]
    if not extremes or model.settings.audit == 0:
        return
    priors = Priors(model.pde.priors)
    params = priors.physical(priors.from_uniform(_OFF_CENTRE + 0 * priors.centre)).numpy()
    try:
        batch = source_for(model).batch(
            Request(extremes), Effort(model.settings.tolerance, most_work=EXPENSIVE)
        )
        batch.solve(params, np.zeros((0, model.dims)))
    except SolverError as error:  # the audit meets any other obstacle again, and reports it
        if isinstance(error, UnboundedError):
            raise


def complete(start: Start, job: Job) -> Trained:
    """The finished model, unless the job's hook stops it first."""
    if (extent := start.trained.surrogate.domain.extent) and job.progress and start.ranks.rank == 0:
        print(extent, file=sys.stderr)
    while True:
        try:
            return _complete(start, job)
        except UnboundedError as error:
            if not error.reasons.keys() & start.trained.surrogate.pde.outputs:
                raise
            start = without_infinite(start, error.reasons)


def _complete(start: Start, job: Job) -> Trained:
    if isinstance(basis := start.trained.surrogate, Basis):
        obstacle = None
        try:
            _complete_basis(basis, start, job)
        except UnboundedError:
            raise
        except SolverError as error:
            if not basis.may_decline:
                raise type(error)(f"no basis can be built for {basis.pde.name}: {error}") from None
            obstacle = str(error)
        if (obstacle := start.ranks.from_first(obstacle)) is None:
            return start.trained
        if job.progress and start.ranks.rank == 0:
            print(f"a basis does not suit, so the network is trained: {obstacle}", file=sys.stderr)
        start = with_network(start)
    if not start.trained.record.step:
        _look_for_infinite_outputs(start.trained.surrogate)
    run = NetworkRun(start, job.folder, job.data, job.noise, job.progress)
    run.complete(job.hook)
    return run.trained
