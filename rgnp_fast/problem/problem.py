"""`Problem`, the public face of a `PDE`, and the files that one is loaded from."""

import os
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from ..errors import ProblemError, suggest
from ..tables.text import read_text
from .pde import PDE
from .reading import read_pde

BUILT_IN = ("poisson", "burgers", "cavity", "cavity3d", "beltrami")
MAX_FILE = 1 << 20


def built_in(name: str) -> PDE:
    file = resources.files(__package__) / "builtin" / f"{name}.toml"
    return read_pde(tomllib.loads(file.read_text(encoding="utf-8")), name, built_in=True)


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_FILE)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        reason = "nested too deeply" if isinstance(error, RecursionError) else str(error)
        if set(text) & set("“”‘’"):
            reason += '. It has curly quotes; use plain " marks'
        elif "Invalid" in reason and not text.isascii():
            reason += '. A key with letters beyond a-z needs quotes, as in "ν" = [0, 1]'
        raise ProblemError(f"{path.name} is not valid TOML: {reason}") from None


def load_pde(path_or_name: str | os.PathLike[str]) -> PDE:
    """Reads a problem file, or a built-in problem by its name."""
    path = Path(path_or_name)
    if str(path_or_name) in BUILT_IN and not path.is_file():
        return built_in(str(path_or_name))
    if not path.exists():
        raise ProblemError(
            f"'{path_or_name}' is neither a file nor a built-in problem."
            + suggest(path_or_name, BUILT_IN)
        )
    return read_pde(_read_toml(path), path.name, path.parent)


class Problem:
    """A parametric PDE. The keywords are the keys of a problem file; declared order is array order.

    Attributes:
        domain: each coordinate's (low, high).
        fields: the names of the fields.
        unknown, known: each parameter's prior. A function `k` stands as its terms `k[0]`, `k[1]`, ...
        outputs: the names of the outputs, and then those of any functions.
    """

    def __init__(self, **keys: Any) -> None:
        self._hold(read_pde(keys, "problem", Path()))

    def _hold(self, pde: PDE) -> None:
        self._pde, self.name, self.domain = pde, pde.name, pde.domain.bounds
        self.fields, self.unknown, self.known = pde.fields, pde.unknown, pde.known
        self.outputs = tuple(pde.outputs)

    @classmethod
    def load(cls, path_or_name: str | os.PathLike[str]) -> "Problem":
        """Read a problem file, or a built-in problem by its name."""
        return problem_of(load_pde(path_or_name), cls)

    def __repr__(self) -> str:
        keys = self._pde.keys | {"tables": dict.fromkeys(self._pde.tables, ...)}
        return f"Problem({', '.join(f'{k}={v!r}' for k, v in keys.items() if v)})"


def problem_of(pde: PDE, kind: type[Problem] = Problem) -> Problem:
    problem = kind.__new__(kind)
    problem._hold(pde)
    return problem


def pde_of(problem: Problem | str | os.PathLike[str]) -> PDE:
    """The parsed problem, from a `Problem`, a path or a built-in's name."""
    if isinstance(problem, Problem):
        return problem._pde
    if not isinstance(problem, str | os.PathLike):
        raise ProblemError(
            f"problem must be a Problem, a path or a built-in's name, not {problem!r:.60}"
        )
    return load_pde(problem)
