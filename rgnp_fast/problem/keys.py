"""Checks a problem's keys and the names that they declare, before any expression is read."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import ProblemError, suggest
from .parser import RESERVED

MOST_ENTRIES = {  # every key of a problem, with its limit
    "domain": 4,
    "fields": 16,
    "unknown": 64,
    "known": 64,
    "define": 500,
    "cut": 32,
    "equations": 16,
    "conditions": 200,
    "train": 100,
    "tables": 32,
    "outputs": 64,
}
_OF_PARTS = {
    "regions": 64,
    "boundaries": 64,
    "morph": 3,
    "contacts": 32,
}  # a problem holds these only if it gives them
_LISTS = ("fields", "equations", "conditions", "contacts")  # the other keys hold tables
_ON_A_BOX = {
    "morph": "a cut that uses a parameter",
    "contacts": "a thin layer that conducts poorly",
}
DECLARING = (
    "domain",
    "fields",
    "unknown",
    "known",
    "define",
    "cut",
    "tables",
    "regions",
    "boundaries",
)
_REQUIRED = ("domain", "fields", "equations")
_WORDS = "time", "symmetry"  # the keys that hold one word
Keys = dict[str, Any]


def _plain(value: Any) -> Any:
    """What JSON can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _entry(value: Any, key: str, name: str) -> Any:
    is_list = key in _LISTS
    if value is None:
        return [] if is_list else {}
    if is_list and isinstance(value, str):
        return [value]
    if not isinstance(value, list | tuple if is_list else Mapping):
        wanted = "a list of texts" if is_list else "a table, such as { x = [0, 1] }"
        raise ProblemError(f"{name}: '{key}' must be {wanted}, not {value!r:.60}")
    if len(value) > (most := (MOST_ENTRIES | _OF_PARTS)[key]):
        raise ProblemError(f"{name}: '{key}' has {len(value)} entries; the limit is {most}")
    if not is_list and (astray := {"equations", "conditions"} & set(value)):
        raise ProblemError(f"{name}: '{min(astray)}' is inside [{key}]; move it above that heading")
    try:
        return _plain(value)
    except RecursionError:
        raise ProblemError(f"{name}: '{key}' is nested too deeply") from None


def checked_keys(given: Mapping[str, Any], name: str) -> Keys:
    for key in given:
        if key not in (known := (*MOST_ENTRIES, *_OF_PARTS, *_WORDS, "geometry")):
            raise ProblemError(f"{name}: unknown key '{key}'.{suggest(key, known)}")
    keys = {key: _entry(given.get(key), key, name) for key in MOST_ENTRIES}
    keys |= {key: _entry(given[key], key, name) for key in _OF_PARTS if given.get(key)}
    if (geometry := given.get("geometry")) is not None:
        keys["geometry"] = _plain(geometry)
        if keys["cut"]:
            raise ProblemError(f"{name}: a part has its shape from its file, so it takes no 'cut'")
    for key, instead in _ON_A_BOX.items():
        if key in keys and geometry is None:
            raise ProblemError(f"{name}: '{key}' needs 'geometry'. On a box, write {instead}")
    for key in _REQUIRED[geometry is not None :]:
        if not keys[key]:
            raise ProblemError(f"{name}: '{key}' is missing")
    return keys | {key: given[key] for key in _WORDS if given.get(key) is not None}


def check_names(keys: Keys, name: str, of_part: Sequence[str] = ()) -> None:
    """`of_part` are the coordinates that a file gives."""
    taken = dict.fromkeys(RESERVED, "part of the language")
    taken |= {f"d{c}": f"the derivative along {c}" for c in [*of_part, *keys["domain"]]}
    taken |= dict.fromkeys(of_part, "a coordinate of the part")
    for key in DECLARING:
        for word in keys.get(key, ()):
            if not isinstance(word, str) or not word.isidentifier():
                raise ProblemError(
                    f"{name}, {key}: {word!r:.60} is not a name; use letters, digits and _"
                )
            if word in taken:
                raise ProblemError(f"{name}, {key}: '{word}' is already {taken[word]}")
            taken[word] = f"declared in '{key}'"
    # An output may share a definition's name, to show it. It is a column, beside its deviation.
    columns = {*of_part, *keys["domain"], *keys["fields"], *keys["unknown"], *keys["known"], "case"}
    columns |= {f"{word}_stddev" for word in [*keys["fields"], *keys["outputs"]]}
    for word in keys["outputs"]:
        if not isinstance(word, str) or not word.isidentifier() or word in columns:
            raise ProblemError(f"{name}, outputs: {word!r:.60} is not a name, or is taken already")
