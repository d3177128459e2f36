"""Everything before the first step: checks that a run can work, and makes or restores its model."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..basis.basis import Basis
from ..errors import InputError, ProblemError, warn
from ..forward.record import Record
from ..forward.settings import Settings, resolve, usable_device
from ..limits import require_memory
from ..network.ansatz.derive import derive, derive_for_basis
from ..network.network import Network
from ..ops.backends import IMPLEMENTS, choose
from ..problem.output_points import point_outside
from ..problem.pde import PDE
from ..problem.priors import Priors, trial_cases
from ..ranks import Ranks
from ..solver import linear_solver_named
from .choice import Circumstances, begins_with_basis, selects_network
from .resume import chosen_by_user, resumed
from .storage import checkpoint
from .storage.checkpoint import Contents, Tensors
from .storage.claim import claimed
from .storage.stored import Trained


class Destination(NamedTuple):
    """Where a model is saved, and what to do with one that is there."""

    folder: Path | None
    held: ExitStack  # keeps the claim on it until the run ends
    resume: bool = False
    overwrite: bool = False


class Start(NamedTuple):
    """A new or restored model, ready to train."""

    trained: Trained
    ranks: Ranks
    optimiser: Tensors | None  # its state, if the run is resumed


def _check_feasible(dims: int, s: Settings, device: torch.device) -> None:
    if s.backend is not None and not (s.backend == "native" and device.type == "cuda"):
        choose(s.backend, min(IMPLEMENTS[s.backend]), device.type, 0)
    if device.type == "cpu":
        size = s.torch_dtype.itemsize
        activations = s.batch * s.points * (dims + 2) * s.width * s.depth
        require_memory(size * activations, "a step", "lower batch, points, width or depth")
        # About a dozen copies of each case's lattice, and a dense head's weights and moments.
        copies = 12 * s.inverse_batch + 4 * s.inverse_width * (s.head == "dense")
        nodes = s.lattice**dims * s.channels * copies
        require_memory(size * nodes, "GICNet", "lower lattice, channels or inverse_batch")


def _check_outputs(pde: PDE) -> None:
    """A part has no fields beyond its cells, so an output's point must stay in it."""
    if not pde.domain.node_axes:
        return
    cases = trial_cases(pde.priors)
    cases = cases[(Priors(pde.priors).standard(cases).abs() < 1 + 1e-9).all(1)]  # not the far tails
    outputs = {name: pde.quantity(output) for name, output in pde.outputs.items()}
    if len(cases) and (outside := point_outside(outputs, cases)):
        values = dict(zip(pde.parameters, cases[outside.case].tolist(), strict=True))
        raise ProblemError(
            f"{pde.name}: {outside.reason}" + f" for {pde.describe(values)}" * bool(values)
        )


def _open(destination: Destination, ranks: Ranks) -> Contents | None:
    """What there is to resume from. Only rank 0 looks, and every rank gets its answer or its error."""
    contents: Contents | InputError | None = None
    if destination.folder is not None and ranks.rank == 0:
        try:
            destination.held.enter_context(claimed(destination.folder))
            contents = checkpoint.prepare(
                destination.folder, destination.resume, destination.overwrite
            )
        except InputError as error:
            contents = error
    if isinstance(contents := ranks.from_first(contents), InputError):
        raise contents
    return contents


def start(
    pde: PDE, given: Mapping[str, Any], destination: Destination, around: Circumstances
) -> Start:
    """Makes a new model, or restores the one that is to be resumed."""
    settings = resolve(pde, given)
    may_be_stored = destination.resume and "device" not in chosen_by_user(pde, given)
    ranks = Ranks(torch.device("cpu") if may_be_stored else usable_device(settings.device))
    if may_be_stored and destination.folder:
        stored = checkpoint.stored_device(destination.folder) if ranks.rank == 0 else None
        ranks.use(usable_device(ranks.from_first(stored) or settings.device))
    linear_solver_named(settings.engine)
    _check_outputs(pde)
    _check_feasible(pde.domain.dims, settings, ranks.device)
    with_basis = begins_with_basis(pde, given, settings, around)
    contents = _open(destination, ranks)
    # Asking a basis for more steps, say, asks for a network, which must then begin from nothing.
    if contents and contents.description.get("basis") is not None and not with_basis:
        wants_network = selects_network(given) or around.has_callback or settings.teach == "never"
        contents = None if wants_network or settings.emulator == "network" else contents
    if contents:
        return Start(resumed(contents, pde, given, ranks.device), ranks, contents.training)
    ansatz = (derive_for_basis if with_basis else derive)(pde, settings.fourier)
    for message in ansatz.warnings if ranks.rank == 0 else ():
        warn(f"{pde.name}: {message}")
    settings = resolve(pde, given, ansatz)
    surrogate = (Basis if with_basis else Network)(pde, ansatz, settings).moved_to(ranks.device)
    return Start(Trained(surrogate, Record(given=chosen_by_user(pde, given))), ranks, None)


def without_infinite(before: Start, reasons: Mapping[str, str]) -> Start:
    """The start of the same model, but for some outputs that have no finite value."""
    surrogate, record = before.trained
    for reason in reasons.values() if before.ranks.rank == 0 else ():
        warn(f"{surrogate.pde.name}: {reason}. The model is made without it")
    pde = surrogate.pde.without_infinite(reasons)
    fresh = type(surrogate)(pde, surrogate.ansatz, surrogate.settings).moved_to(before.ranks.device)
    return Start(Trained(fresh, Record(record.run, given=record.given)), before.ranks, None)


def with_network(before: Start) -> Start:
    """The start of the network that takes a basis's place."""
    basis, record = before.trained
    network = Network(basis.pde, basis.ansatz, basis.settings).moved_to(before.ranks.device)
    return Start(Trained(network, Record(record.run, given=record.given)), before.ranks, None)
