"""Each parser as a function of bytes. It may raise `InputError`, and nothing else."""

import contextlib
import copy
import json
import shutil
import tempfile
import tomllib
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from rgnp_fast import InputError, Problem, Readings, load
from rgnp_fast.geometry.formats.files import read_drawing
from rgnp_fast.geometry.meshes.drawing import curved_mesh
from rgnp_fast.observations.files import read_cases
from rgnp_fast.problem.problem import pde_of

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))
MODELS = sorted(path.parent for path in (ROOT / "tests" / "fixtures").glob("*/model.json"))
MESHES = sorted(
    path
    for path in (ROOT / "tests" / "fixtures" / "meshes").iterdir()
    if path.suffix in (".inp", ".bdf", ".msh", ".exo")
)
# Values that a mutation of bytes would seldom spell.
ODD = [
    None,
    True,
    0,
    -1,
    1,
    2,
    3.5,
    1e308,
    -1e-320,
    10**30,
    float("nan"),
    "",
    "x",
    [],
    [[]],
    {},
    [1, 0],
]
LAYOUTS = [
    {},
    {"columns": ["x", "t", "u"]},
    {"decimal": ",", "skip": 1},
    {"origin": "first", "time_unit": "h", "day_first": True},
    {"time": ["Date", "Clock"], "origin": "08:30", "time_unit": "d", "sensors": {"P1": "u(x=1)"}},
]


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


@contextlib.contextmanager
def _refusing() -> Iterator[Path]:
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        yield Path(_scratch().name)


def _edited(tree: Any, data: bytes) -> Any:
    """Six bytes choose a value in the tree, two how it changes, and the rest is text to put there."""
    tree = node = copy.deepcopy(tree)
    *path, how, where = data[:8].ljust(8, b"\0")
    for byte in path:
        keys = list(node) if isinstance(node, dict) else range(len(node))
        parent, key = node, keys[byte % len(keys)]
        if not isinstance(node := parent[key], dict | list) or not node or byte > 240:
            break
    text = data[8:].decode(errors="ignore")
    if how % 8 == 0:
        del parent[key]
    elif how % 8 == 1 or (how % 8 < 7 and not isinstance(node, str)):
        parent[key] = ODD[where % len(ODD)]
    elif how % 8 < 7:
        start = where % (len(node) + 1)
        parent[key] = node[:start] + text + node[start + how // 32 :]
    else:
        parent[key] = text
    return tree


def problem(data: bytes) -> None:
    keys = tomllib.loads(EXAMPLES[sum(data[:1]) % len(EXAMPLES)].read_text())
    with _refusing():
        Problem(**_edited(keys, data[1:]))


@cache
def _heat() -> Any:
    return pde_of(ROOT / "examples" / "heat.toml")


def table(data: bytes) -> None:
    with _refusing() as folder:
        (folder / "table.csv").write_bytes(data[1:])
        layout = LAYOUTS[sum(data[:1]) % len(LAYOUTS)]
        read_cases(Readings(folder / "table.csv", **layout), _heat(), [], with_deviations=True)


def model(data: bytes) -> None:
    source = MODELS[sum(data[:1]) % len(MODELS)]
    with _refusing() as folder:
        if not (folder := folder / source.name).exists():
            shutil.copytree(source, folder)
        record = json.loads((source / "model.json").read_text())
        (folder / "model.json").write_text(json.dumps(_edited(record, data[1:])))
        found = load(folder)
        repr(found), str(found.audit)
        names = [*found.problem.unknown, *found.problem.known]
        found.predict([[0.1] * len(found.problem.domain)], dict.fromkeys(names, 0.15))


def mesh(data: bytes) -> None:
    """One byte chooses a file, two a place in it, one how much is cut out there, and the rest goes in."""
    which, high, low, length = data[:4].ljust(4, b"\0")
    contents = (source := MESHES[which % len(MESHES)]).read_bytes()
    start = (256 * high + low) * len(contents) >> 16
    rest = contents[start + length % 32 :] * (length < 250)
    with _refusing() as folder:
        (folder / source.name).write_bytes(contents[:start] + data[4:] + rest)
        curved_mesh(read_drawing(folder / source.name), 1.0, ())


TARGETS: dict[str, Callable[[bytes], None]] = {"problem": problem, "table": table, "model": model}
TARGETS["mesh"] = mesh
WORDS = [
    *("dx(", "dt(", "dn(", "where(", "delta(", "integral(", "polygon(x, y, ", "normal(", "step("),
    *(
        "abs(",
        "min(",
        "(x=0)",
        "(x=1)",
        " if ",
        " and ",
        "not ",
        "<",
        ">",
        "^",
        "*",
        "/0",
        ")",
        ",",
    ),
    *(
        "1e999",
        "low=",
        "u(x=0.5)",
        "u_stddev",
        "#DIV/0!",
        "01/02/2026",
        "14:05",
        "case",
        ";",
        "@ t=1",
    ),
    *(
        "*NSET, NSET=",
        ", GENERATE",
        "*SYSTEM",
        "*INCLUDE, INPUT=",
        "CORD1C,",
        "-1",
        "9" * 20,
        "nan",
    ),
]
TABLES = [
    b"\0x,t,u,u_stddev\n0.5,0.1,1.5,0.1\n0.2,0.3,,\n",
    b"\1 0.5 0.1 1.5\n0.2 0.3 NaN\n",
    b"\2title\ncase;x (m);t;u\n;m;s;K\nA;0,5;0,1;1.000,5\n",
    b"\3t,u(x=0.5),u(x=1)\n21.12.2026 14:05,1,2\n2026-12-21T15:00Z,2,3\nDec 22 2026 1:00 pm,3,4\n",
    b"\4Date;Clock;P1\n14.09.2026;08:31;0,256\n14.09.2026;08:32;0,3\n",
]
