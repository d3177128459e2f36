"""From a problem's keys to a `PDE`."""

from collections.abc import Mapping
from typing import Any

from ..errors import ProblemError, suggest
from ..geometry.domain import Domain
from ..symbolic.graph import Expr, number
from ..symbolic.variables import COORDINATE, FIELD, coordinate, depends_on, parameter
from .conditions import read_conditions
from .parser import RESERVED, Parser, Scope, point_at
from .pde import PDE
from .priors import Prior, constant, interval
from .terms import FieldTerm, field_terms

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
}
_LISTS = ("fields", "equations", "conditions")  # the other keys hold tables
_DECLARING = ("domain", "fields", "unknown", "known", "define", "cut")
_REQUIRED = ("domain", "fields", "equations")
Keys = dict[str, Any]


def _plain(value: Any) -> Any:
    """What JSON can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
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
    if len(value) > MOST_ENTRIES[key]:
        raise ProblemError(
            f"{name}: '{key}' has {len(value)} entries; the limit is {MOST_ENTRIES[key]}"
        )
    if not is_list and (astray := {"equations", "conditions"} & set(value)):
        raise ProblemError(f"{name}: '{min(astray)}' is inside [{key}]; move it above that heading")
    try:
        return _plain(value)
    except RecursionError:
        raise ProblemError(f"{name}: '{key}' is nested too deeply") from None


def _checked_keys(given: Mapping[str, Any], name: str) -> Keys:
    for key in given:
        if key not in MOST_ENTRIES:
            raise ProblemError(f"{name}: unknown key '{key}'.{suggest(key, MOST_ENTRIES)}")
    keys = {key: _entry(given.get(key), key, name) for key in MOST_ENTRIES}
    for key in _REQUIRED:
        if not keys[key]:
            raise ProblemError(f"{name}: '{key}' is missing")
    return keys


def _check_names(keys: Keys, name: str) -> None:
    taken = dict.fromkeys(RESERVED, "part of the language")
    taken |= {f"d{c}": f"the derivative along {c}" for c in keys["domain"]}
    for key in _DECLARING:
        for word in keys[key]:
            if not isinstance(word, str) or not word.isidentifier():
                raise ProblemError(
                    f"{name}, {key}: {word!r:.60} is not a name; use letters, digits and _"
                )
            if word in taken:
                raise ProblemError(f"{name}, {key}: '{word}' is already {taken[word]}")
            taken[word] = f"declared in '{key}'"


def _scope(keys: Keys, name: str) -> Scope:
    """Every name that the equations and conditions may use."""
    bounds = {c: interval(ends, f"{name}, domain {c}") for c, ends in keys["domain"].items()}
    scope = Scope(bounds, later=set(keys["define"]))
    for axis, (c, (low, high)) in enumerate(bounds.items()):
        scope.names[c] = low + (high - low) * coordinate(axis)
    scope.names |= {p: parameter(i) for i, p in enumerate([*keys["unknown"], *keys["known"]])}
    scope.names |= {f: FieldTerm(i).symbol for i, f in enumerate(keys["fields"])}
    for key, value in keys["define"].items():
        where = f"{name}, define {key}"
        if isinstance(value, str):
            scope.names[key] = Parser(value, where, scope).expression()
        else:
            scope.names[key] = number(constant(value, where))
    for key, text in keys["cut"].items():
        level = scope.cuts[key] = Parser(text, f"{name}, cut {key}", scope).region()
        if depends_on(FIELD, level) or not depends_on(COORDINATE, level):
            raise point_at(f"{name}, cut {key}", text, "a cut uses coordinates, and no fields")
    return scope


def _equations(keys: Keys, name: str, scope: Scope) -> list[Expr]:
    equations, fields = [], keys["fields"]
    for i, text in enumerate(keys["equations"], 1):
        equations.append(Parser(text, f"{name}, equation {i}", scope).equation())
        if not field_terms(equations[-1]):
            raise point_at(f"{name}, equation {i}", text, "no field appears in this equation")
    if len(equations) != len(fields):
        raise ProblemError(
            f"{name}, equations: there are {len(equations)} for {len(fields)} "
            f"field(s) ({', '.join(fields)}); give one equation per field"
        )
    used = {term.field for term in field_terms(*equations)}
    for i, field in enumerate(fields):
        if i not in used:
            raise ProblemError(f"{name}, equations: the field '{field}' appears in none")
    return equations


def read_pde(given: Mapping[str, Any], name: str, built_in: bool = False) -> PDE:
    keys = _checked_keys(given, name)
    _check_names(keys, name)
    unknown, known = (
        {p: Prior.parse(value, f"{name}, {key} {p}") for p, value in keys[key].items()}
        for key in ("unknown", "known")
    )
    scope = _scope(keys, name)
    equations = _equations(keys, name, scope)
    return PDE(
        name,
        keys,
        Domain(scope.domain, scope.cuts, len(unknown) + len(known)),
        tuple(keys["fields"]),
        unknown,
        known,
        equations,
        read_conditions(keys["conditions"], name, scope, equations),
        built_in,
    )
