"""Decides whether a stored run can go on, and with which settings."""

from collections.abc import Mapping
from typing import Any

import torch

from ..errors import InputError
from ..forward.settings import resolve
from ..problem.pde import PDE
from .storage.checkpoint import Contents
from .storage.stored import Trained, restore

_MAY_CHANGE = ("steps", "device", "backend", "audit", "tolerance", "teach", "target")
# A stored problem lacks these keys where they are empty.
_LATER_KEYS: dict[str, Any] = {"time": "", "symmetry": "", "contacts": []}
_LATER_KEYS |= {"regions": {}, "boundaries": {}, "morph": {}}


def chosen_by_user(pde: PDE, given: Mapping[str, Any]) -> list[str]:
    """The settings that a run may not change. A built-in's table is not the user's choice."""
    return sorted({*given, *(() if pde.built_in else pde.keys["train"])})


def _table_edits(pde: PDE, stored_table: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that `[train]` gives differently than when the run was stored."""
    table, now = pde.keys["train"], vars(resolve(pde, {}))
    return {key: now[key] for key in now if table.get(key) != stored_table.get(key)}


def resumed(
    contents: Contents, pde: PDE, given: Mapping[str, Any], device: torch.device
) -> Trained:
    """A stored run, with its settings brought up to date.

    `given` are the settings that were passed now, which override the problem's table.
    """
    stored = contents.description
    if not contents.training:
        raise InputError("this model was saved without its optimiser, so it cannot be resumed")
    keys, edits = stored["problem"]["keys"], {}
    # A built-in's file belongs to the release, and may have changed with it.
    if not (pde.built_in and stored["problem"]["name"] == pde.name):
        for key, value in (_LATER_KEYS | pde.keys).items():
            if key != "train" and str(value) != str(keys.get(key, type(value)())):
                raise InputError(f"cannot resume: the saved model's problem has other '{key}'")
        edits, keys["train"] = _table_edits(pde, keys["train"]), pde.keys["train"]
    changes = edits | dict(given)

    for key, before in stored["settings"].items():
        if before == "custom" and not callable(changes.get(key)):
            raise InputError(f"cannot resume without your own {key}: pass it again")
        asked = "custom" if callable(changes.get(key)) else changes.get(key, before)
        if asked != before and key not in (*_MAY_CHANGE, "emulator"):
            source = "" if key in given else f", as [train] in {pde.name} now has it"
            raise InputError(f"cannot resume with {key} = {asked}{source}: the run has {before}")
    if changes.get("inverse") is False and "inverse" not in stored["settings"]:
        raise InputError("cannot resume with inverse = False: the run has True")
    if changes.get("emulator") == "basis" and stored.get("basis") is None:
        raise InputError('cannot resume with emulator = "basis": the run has the network')
    if changes.get("steps", stored["step"]) < stored["step"]:
        raise InputError(
            f"cannot resume with steps = {changes['steps']}: {stored['step']} are done"
        )
    if changes.get("teach") == "never" and stored.get("stages"):
        raise InputError('cannot resume with teach = "never": the run has been taught already')
    trained = restore(contents, device, **changes)
    if not pde.domain.has_all_of(trained.surrogate.domain):
        raise InputError("cannot resume: the saved model's part has another mesh")
    record, before = trained.record, stored["settings"].get("tolerance")
    record.given = sorted({*record.given, *changes})
    if record.finished and before and changes.get("tolerance", before) != before:
        record.finished = False  # it is judged again
    if trained.surrogate.settings.target != stored["settings"].get("target"):
        record.finished = False
    if "steps" in changes:
        record.most_steps = changes["steps"]
    return trained
