"""A parametric PDE, read from keywords or from a TOML file."""

import os
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from .._errors import ProblemError, suggest
from .._text import read_text
from ..ops.pointwise.graph import Expr, number
from .calculus import FieldTerm, coordinate, depends_on, field_terms, parameter
from .conditions import Condition, read_conditions
from .parser import RESERVED, Parser, Scope, point_at
from .priors import Prior, constant, interval

KEYS = ("domain", "fields", "unknown", "known", "define", "cut", "equations", "conditions", "train")
BUILT_IN = ("poisson", "burgers", "cavity", "cavity3d", "beltrami")
MAX_FILE = 1 << 20
MAX_COUNT = {"domain": 4, "fields": 16, "unknown": 64, "known": 64, "define": 500, "cut": 32}
MAX_COUNT |= {"equations": 16, "conditions": 200, "train": 100}


def _plain(value: Any) -> Any:
    """What JSON can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


class Problem:
    """A parametric PDE. The keywords are the keys of a problem file; declared order is array order.

    Attributes:
        domain: each coordinate's (low, high).
        fields: the names of the fields.
        unknown, known: each parameter's prior.
    """

    def __init__(self, **keys: Any) -> None:
        self._read(keys, "problem")

    @classmethod
    def load(cls, path_or_name: "str | os.PathLike[str]") -> "Problem":
        """Read a problem file, or a built-in problem by its name."""
        path = Path(path_or_name)
        if str(path_or_name) in BUILT_IN and not path.is_file():
            return cls._built_in(str(path_or_name))
        if not path.exists():
            raise ProblemError(
                f"'{path_or_name}' is neither a file nor a built-in problem."
                + suggest(path_or_name, BUILT_IN)
            )
        text = read_text(path, MAX_FILE)
        try:
            keys = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            reason = "nested too deeply" if isinstance(error, RecursionError) else str(error)
            if set(text) & set("“”‘’"):
                reason += '. It has curly quotes; use plain " marks'
            elif "Invalid" in reason and not text.isascii():
                reason += '. A key with letters beyond a-z needs quotes, as in "ν" = [0, 1]'
            raise ProblemError(f"{path.name} is not valid TOML: {reason}") from None
        return cls._named(keys, path.name)

    @classmethod
    def _built_in(cls, name: str) -> "Problem":
        file = resources.files("rgnp_fast.problems") / f"{name}.toml"
        return cls._named(tomllib.loads(file.read_text(encoding="utf-8")), name)

    @classmethod
    def _named(cls, keys: Mapping[str, Any], name: str) -> "Problem":
        problem = cls.__new__(cls)
        problem._read(keys, name)
        return problem

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in self._keys.items() if v)})"

    @property
    def _priors(self) -> list[Prior]:
        return [*self.unknown.values(), *self.known.values()]

    def _entry(self, keys: Mapping[str, Any], key: str, kind: type) -> Any:
        value = keys.get(key)
        value = (
            kind()
            if value is None
            else [value]
            if kind is list and isinstance(value, str)
            else value
        )
        if not isinstance(value, Mapping if kind is dict else list | tuple):
            wanted = "a table, such as { x = [0, 1] }" if kind is dict else "a list of texts"
            raise ProblemError(f"{self.name}: '{key}' must be {wanted}, not {value!r:.60}")
        if len(value) > MAX_COUNT[key]:
            raise ProblemError(
                f"{self.name}: '{key}' has {len(value)} entries; the limit is {MAX_COUNT[key]}"
            )
        if kind is dict and (astray := {"equations", "conditions"} & set(value)):
            raise ProblemError(
                f"{self.name}: '{min(astray)}' is inside [{key}]; move it above that heading"
            )
        try:
            return _plain(value)
        except RecursionError:
            raise ProblemError(f"{self.name}: '{key}' is nested too deeply") from None

    def _check_names(self) -> None:
        taken = dict.fromkeys(RESERVED, "part of the language")
        taken |= {f"d{c}": f"the derivative along {c}" for c in self._keys["domain"]}
        for key in KEYS[:6]:
            for name in self._keys[key]:
                if not isinstance(name, str) or not name.isidentifier():
                    raise ProblemError(
                        f"{self.name}, {key}: {name!r:.60} is not a name; use letters, digits and _"
                    )
                if name in taken:
                    raise ProblemError(f"{self.name}, {key}: '{name}' is already {taken[name]}")
                taken[name] = f"declared in '{key}'"

    def _read(self, given: Mapping[str, Any], name: str) -> None:
        self.name = name
        for key in given:
            if key not in KEYS:
                raise ProblemError(f"{name}: unknown key '{key}'.{suggest(key, KEYS)}")
        lists = ("fields", "equations", "conditions")
        keys = self._keys = {k: self._entry(given, k, list if k in lists else dict) for k in KEYS}
        for key in ("domain", "fields", "equations"):
            if not keys[key]:
                raise ProblemError(f"{name}: '{key}' is missing")
        self._check_names()
        self.domain = {c: interval(v, f"{name}, domain {c}") for c, v in keys["domain"].items()}
        self.fields: tuple[str, ...] = tuple(keys["fields"])
        self.unknown, self.known = (
            {p: Prior.parse(v, f"{name}, {key} {p}") for p, v in keys[key].items()}
            for key in ("unknown", "known")
        )

        scope = Scope(self.domain, later=set(keys["define"]))
        for axis, (c, (low, high)) in enumerate(self.domain.items()):
            scope.names[c] = low + (high - low) * coordinate(axis)
        scope.names |= {p: parameter(i) for i, p in enumerate([*self.unknown, *self.known])}
        scope.names |= {f: FieldTerm(i).symbol for i, f in enumerate(self.fields)}
        for key, value in keys["define"].items():
            where = f"{name}, define {key}"
            scope.names[key] = (
                Parser(value, where, scope).expression()
                if isinstance(value, str)
                else number(constant(value, where))
            )
        for key, text in keys["cut"].items():
            level = scope.cuts[key] = Parser(text, f"{name}, cut {key}", scope).region()
            if depends_on("u", level) or not depends_on("x", level):
                raise point_at(f"{name}, cut {key}", text, "a cut uses coordinates, and no fields")
        self._cuts = scope.cuts

        self._equations: list[Expr] = []
        for i, text in enumerate(keys["equations"], 1):
            self._equations.append(Parser(text, f"{name}, equation {i}", scope).equation())
            if not field_terms(self._equations[-1]):
                raise point_at(f"{name}, equation {i}", text, "no field appears in this equation")
        if len(self._equations) != len(self.fields):
            raise ProblemError(
                f"{name}, equations: there are {len(self._equations)} for {len(self.fields)} "
                f"field(s) ({', '.join(self.fields)}); give one equation per field"
            )
        used = {term.field for term in field_terms(*self._equations)}
        for i, field in enumerate(self.fields):
            if i not in used:
                raise ProblemError(f"{name}, equations: the field '{field}' appears in none")
        self._conditions: list[Condition] = read_conditions(
            keys["conditions"], name, scope, self._equations
        )
