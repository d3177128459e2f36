"""The key `contacts`: borders between a part's regions, across which a field jumps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import ProblemError, suggest
from ..geometry.meshes.contacts import parted
from ..geometry.meshes.curved import CurvedMesh
from ..symbolic.graph import Expr, number, symbols
from ..symbolic.variables import COORDINATE, PARAMETER
from .parser import Parser
from .priors import constant
from .probe import Probe
from .scope import Scope

_KEYS = {"between", "field", "resistance"}


class Contact(NamedTuple):
    """The field jumps by the resistance times its equation's flux. Its facets are in `CurvedMesh.contacts`."""

    text: str
    field: int
    resistance: Expr


def _entries(keys: Mapping[str, Any], name: str) -> list[tuple[str, Mapping[str, Any]]]:
    entries = [
        (f"{name}, contact {i}", entry) for i, entry in enumerate(keys.get("contacts", ()), 1)
    ]
    for where, entry in entries:
        is_whole = isinstance(entry, Mapping) and set(entry) == _KEYS
        if not is_whole or not isinstance(entry["between"], list) or len(entry["between"]) != 2:
            raise ProblemError(
                f'{where}: write {{ between = ["a", "b"], field = "T", resistance = "R" }}'
            )
        if entry["field"] not in keys["fields"]:
            raise ProblemError(
                f"{where}: {entry['field']!r:.40} is no field.{suggest(entry['field'], keys['fields'])}"
            )
        if len(keys["fields"]) > 1:
            raise ProblemError(f"{where}: a contact is possible only in a problem with one field")
    return entries


def with_contacts(mesh: CurvedMesh, keys: Mapping[str, Any], name: str) -> CurvedMesh:
    if not (entries := _entries(keys, name)):
        return mesh
    for where, entry in entries:
        for region in entry["between"]:
            if region not in list(mesh.regions):
                raise ProblemError(
                    f"{where}: {region!r:.40} is no region.{suggest(region, mesh.regions)}"
                )
        if (mesh.regions[entry["between"][0]] & mesh.regions[entry["between"][1]]).any():
            raise ProblemError(f"{where}: its two regions overlap")
    mesh = parted(mesh, [entry["between"] for _, entry in entries])
    for i, (where, _) in enumerate(entries):
        if not (facets := mesh.contacts[f"{i} 0"]).any():
            raise ProblemError(f"{where}: its two regions do not touch")
        if any((facets & mesh.contacts[f"{j} {side}"]).any() for j in range(i) for side in (0, 1)):
            raise ProblemError(f"{where}: an earlier contact has some of this border already")
    return mesh


def read_contacts(keys: Mapping[str, Any], name: str, scope: Scope, probe: Probe) -> list[Contact]:
    contacts = []
    for where, entry in _entries(keys, name):
        value = entry["resistance"]
        is_text = isinstance(value, str)
        size = (
            Parser(value, where, scope).expression() if is_text else number(constant(value, where))
        )
        is_plain = all(s.value[0] in (COORDINATE, PARAMETER) for s in symbols([size]))
        if not is_plain or not (probe([size]) >= 0).all():
            raise ProblemError(f"{where}: the resistance must not be negative, nor use a field")
        text = f"{entry['field']} jumps between {' and '.join(entry['between'])}, by {value} times the flux"
        contacts.append(Contact(text, keys["fields"].index(entry["field"]), size))
    return contacts
