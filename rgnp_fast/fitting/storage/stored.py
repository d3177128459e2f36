"""What a model folder holds, as a surrogate and its record."""

import dataclasses
import operator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ...basis.basis import Basis
from ...errors import InputError
from ...forward.ansatz import Ansatz
from ...forward.reach import Reach
from ...forward.record import Record
from ...forward.settings import Settings, checked, usable_device
from ...forward.surrogate import Surrogate
from ...forward.verdict import Audit
from ...geometry.meshes.curved import CurvedMesh
from ...network.network import Network
from ...problem.lifting import Lifting
from ...problem.reading import read_pde
from ...symbolic.graph import symbols
from ...symbolic.series import Modes
from . import checkpoint
from .checkpoint import Contents, Tensors

# What a damaged record can raise while it is being interpreted.
_DAMAGE = (LookupError, TypeError, ValueError, RuntimeError, AttributeError, StopIteration)
_PART = "part."  # begins the names of a mesh's arrays among the weights
# Settings that earlier formats lack, as their runs had them.
_EARLIER_SETTINGS = {"momentum": 0.95, "inverse_modes": 0}


class Trained(NamedTuple):
    """A model, and how far its training has come."""

    surrogate: Surrogate
    record: Record


def store(folder: Path, trained: Trained, training: Tensors | None = None) -> None:
    """Saves a model.

    `training` is the optimiser's state. Without it, a folder keeps one that still applies.
    """
    surrogate, record = trained
    description = dataclasses.asdict(record) | {
        "audit": record.audit.stored(),
        "problem": {"name": surrogate.pde.name, "keys": surrogate.pde.keys},
        "infinite": dict(surrogate.pde.infinite),
        "modes": {name: f.modes.dump() for name, f in surrogate.pde.functions.items()},
        "settings": surrogate.settings.stored(),
        "ansatz": surrogate.ansatz.dump(),
        "lifting": surrogate.lifting.dump(),
        "basis": surrogate.description() if isinstance(surrogate, Basis) else None,
    }
    of_part = {_PART + name: torch.from_numpy(a) for name, a in surrogate.domain.arrays().items()}
    weights = surrogate.state_dict() | of_part
    checkpoint.write(folder, description, weights, training)


def _settings(stored: dict[str, Any]) -> Settings:
    stored = _EARLIER_SETTINGS | stored
    custom = {key: value for key, value in stored.items() if value == "custom"}
    return Settings(**checked({k: v for k, v in stored.items() if k not in custom}), **custom)


def _check_graph(surrogate: Surrogate) -> None:
    """What would otherwise fail only once the model was used."""
    ansatz, domain, fields = surrogate.ansatz, surrogate.domain, surrogate.fields
    members = sorted(operator.index(f) for members in ansatz.members for f in members)
    counts = len(ansatz.b), len(ansatz.d), len(ansatz.weights) - len(ansatz.soft)
    if members != list(range(fields)) or set(counts) != {fields}:
        raise ValueError("its graph does not fit its fields")
    if {len(ansatz.stretched), len(ansatz.unstretched)} - {0, domain.dims}:
        raise ValueError("its graph does not fit its coordinates")
    roots = [*ansatz.b, *ansatz.d, *ansatz.stretched, *ansatz.unstretched, *ansatz.singular]
    roots += [feature for inputs in ansatz.features for feature in inputs]
    if set(symbols(roots)) - {*domain.coordinates, *domain.parameters}:
        raise ValueError("its graph has an unknown symbol")
    centre = surrogate.priors.physical(torch.zeros(1, len(surrogate.priors), dtype=torch.float64))
    domain.evaluate(roots, x := centre.new_full((1, 1, domain.dims), 0.5), centre)
    surrogate.widening(centre, slice(None))
    if isinstance(surrogate, Basis):
        surrogate.field(x, centre)


def restore(contents: Contents, place: torch.device | None = None, /, **changes: Any) -> Trained:
    """The model that a folder held, with these changes to the settings.

    It goes to their device, unless a `place` is given.
    """
    stored, weights = contents.description, contents.weights
    try:
        settings = dataclasses.replace(_settings(stored["settings"]), **changes)
        modes = {name: Modes.restore(each) for name, each in stored.get("modes", {}).items()}
        of_part = {
            n.removeprefix(_PART): w.numpy() for n, w in weights.items() if n.startswith(_PART)
        }
        weights = {name: w for name, w in weights.items() if not name.startswith(_PART)}
        mesh = CurvedMesh.restore(of_part) if of_part else None
        pde = read_pde(stored["problem"]["keys"], stored["problem"]["name"], modes=modes, mesh=mesh)
        if infinite := stored.get("infinite"):
            pde = pde.without_infinite({name: str(why) for name, why in infinite.items()})
        kind = Network if stored.get("basis") is None else Basis
        surrogate = kind(pde, Ansatz.restore(stored["ansatz"]), settings)
        surrogate.lifting = Lifting.restore(len(pde.priors), stored.get("lifting"))
        surrogate.reach = Reach.restore(weights, "reach") if "reach.columns" in weights else None
        if isinstance(surrogate, Basis):
            surrogate.take_stored(stored["basis"], weights)
        if surrogate.gicnet is None:
            weights = {name: w for name, w in weights.items() if not name.startswith("gicnet.")}
        for name in ("inverse_error", "scaling.updates"):  # which format 5 brought
            weights.setdefault(name, surrogate.get_buffer(name))
        surrogate.load_state_dict(weights)
        _check_graph(surrogate)
        progress = (stored[key] for key in ("run", "step", "finished", "history"))
        record = Record(*progress, stored.get("data"))  # type: ignore[call-arg]
        record.audit = Audit.restore(stored.get("audit"))
        # Up to format 4, every problem in three dimensions counted as expensive.
        if "is_expensive" not in (stored.get("audit") or ()):
            is_expensive = pde.domain.dims - (pde.time is not None) == 3
            record.audit = dataclasses.replace(record.audit, is_expensive=is_expensive)
        record.stages = [int(step) for step in stored.get("stages", [])]
        record.restarts = [int(step) for step in stored.get("restarts", [])]
        record.most_steps = stored.get("most_steps") and int(stored["most_steps"])
        record.given = list(stored.get("given", record.given))
    except _DAMAGE as error:
        raise InputError(f"the model's {checkpoint.RECORD} is damaged: {error!r:.300}") from None
    return Trained(surrogate.moved_to(place or usable_device(settings.device)), record)
