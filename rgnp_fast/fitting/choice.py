"""Which emulator a run begins with."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..forward.settings import FIELDS, Settings
from ..problem.pde import PDE

_OF_EITHER = {
    "target",
    "emulator",
    "inverse",
    "seed",
    "audit",
    "tolerance",
    "teach",
    "device",
    "engine",
}
_OF_GICNET = {name for name in FIELDS if name.startswith("inverse_")}
_OF_GICNET |= {"readings", "channels", "lattice", "head", "kernel", "dtype", "backend"}


class Circumstances(NamedTuple):
    """What a call of `fit` holds beside its settings."""

    has_data: bool = False
    has_callback: bool = False


def selects_network(names: Mapping[str, Any] | list[str]) -> bool:
    """Whether any of these settings is one of the networks'."""
    return bool(set(names) - _OF_EITHER)


def _only_for_network(given: Mapping[str, Any], around: Circumstances) -> list[str]:
    """The names of what was given, and a basis has no use for."""
    return sorted(set(given) - _OF_EITHER - _OF_GICNET) + ["callback"] * around.has_callback


def _check_basis(given: Mapping[str, Any], settings: Settings, around: Circumstances) -> None:
    if settings.teach == "never":
        raise InputError(
            'emulator = "basis" is made of solved cases, so it cannot go with teach = "never"'
        )
    if clashing := _only_for_network(given, around):
        raise InputError(
            f'{clashing[0]} belongs to the network, so it cannot go with emulator = "basis"'
        )


def begins_with_basis(
    pde: PDE, given: Mapping[str, Any], settings: Settings, around: Circumstances
) -> bool:
    """With "auto", a basis is tried unless something says that the network is meant."""
    with_basis = _prefers_basis(pde, given, settings, around)
    if pde.contacts and not with_basis:
        raise InputError(
            "the network cannot jump across a contact, so that needs a basis: leave out the network's "
            'settings and teach = "never"'
        )
    return with_basis


def _prefers_basis(
    pde: PDE, given: Mapping[str, Any], settings: Settings, around: Circumstances
) -> bool:
    if settings.emulator == "basis":
        _check_basis(given if "emulator" in given else pde.keys["train"] | given, settings, around)
    if settings.emulator != "auto":
        return settings.emulator == "basis"
    chosen = [*given, *(() if pde.built_in else pde.keys["train"])]
    if selects_network(chosen) or around.has_callback or settings.teach != "auto":
        return False
    suits_network = (pde.built_in or around.has_data) and pde.domain.has_distances
    return settings.target is not None or not suits_network
