"""Reads the keys `geometry` and `morph` of a problem on a part."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ProblemError, suggest
from ..geometry.formats.files import read_drawing
from ..geometry.meshes.curved import CurvedMesh
from ..geometry.meshes.drawing import MOST_BYTES, curved_mesh
from ..geometry.meshes.jacobians import at_nodes
from ..geometry.meshes.measures import sizes_of
from ..geometry.part import PartDomain
from ..ops import pointwise
from ..symbolic.graph import Expr, number, symbols
from ..symbolic.variables import COORDINATE, PARAMETER, coordinate, depends_on, parameter
from .contacts import with_contacts
from .parser import Parser
from .part_names import PartNames
from .priors import Prior, constant, trial_cases
from .scope import Scope
from .tokens import point_at

SPACE = "x", "y", "z"
_FLATTEST = 1e-6  # the least volume that a morph may leave of a cell


def _file(entry: Any, where: str, folder: Path | None) -> tuple[Path, float]:
    entry = dict(entry) if isinstance(entry, Mapping) else {"file": entry}
    if set(entry) - {"file", "scale"} or not isinstance(entry.get("file"), str):
        raise ProblemError(f'{where}: give a path, or {{ file = "part.msh", scale = 0.001 }}')
    if not 1e-30 < (scale := constant(entry.get("scale", 1), where)) < 1e30:
        raise ProblemError(f"{where}: the scale must be positive")
    if folder is None or "\0" in entry["file"] or not (path := folder / entry["file"]).is_file():
        raise ProblemError(f"{where}: there is no file {entry['file']!r:.200}")
    if path.stat().st_size > MOST_BYTES:
        raise ProblemError(
            f"{where}: {path.name} is larger than the limit of {MOST_BYTES >> 30} GiB"
        )
    return path, scale


def _scope(keys: Mapping[str, Any], name: str, dims: int) -> Scope:
    """The file's own coordinates, and the definitions that are numbers."""
    scope = Scope(dict.fromkeys(SPACE[:dims], (0.0, 1.0)))
    scope.names |= {c: coordinate(axis) for axis, c in enumerate(SPACE[:dims])}
    plain = {key: value for key, value in keys["define"].items() if not isinstance(value, str)}
    scope.names |= {
        key: number(constant(value, f"{name}, define {key}")) for key, value in plain.items()
    }
    return scope


def read_part(
    keys: Mapping[str, Any], name: str, folder: Path | None, taken: Collection[str]
) -> CurvedMesh:
    """The mesh with all of its names, none of which is among those `taken`."""
    path, scale = _file(keys["geometry"], f"{name}, geometry", folder)
    drawing = read_drawing(path)
    mesh = curved_mesh(drawing, scale, taken)
    names = PartNames(mesh, _scope(keys, name, mesh.dims), name)
    names.add_faces(keys, taken)
    names.add_declared(keys)
    mesh = with_contacts(mesh, keys, name)
    if drawing.volume:
        mesh.misfit = float(
            np.float32(abs(sizes_of(mesh)[0].sum() / (drawing.volume * scale**3) - 1))
        )
    return mesh


def _moves(keys: Mapping[str, Any], name: str, dims: int, parameters: Sequence[str]) -> list[Expr]:
    """Where each node goes, along each axis."""
    scope, moves = _scope(keys, name, dims), [coordinate(axis) for axis in range(dims)]
    scope.names |= {p: parameter(i) for i, p in enumerate(parameters) if p.isidentifier()}
    for c, text in keys["morph"].items():
        if c not in scope.domain:
            raise ProblemError(
                f"{name}, morph: {c!r:.40} is no coordinate of the part.{suggest(c, scope.domain)}"
            )
        moves[SPACE.index(c)] = moved = Parser(text, f"{name}, morph {c}", scope).expression()
        if not depends_on(COORDINATE, moved):
            raise point_at(
                f"{name}, morph {c}", text, "a morph gives each node's new place from its old one"
            )
    return moves


def part_domain(
    mesh: CurvedMesh,
    keys: Mapping[str, Any],
    name: str,
    others: Mapping[str, tuple[float, float]],
    parameters: Mapping[str, Prior],
) -> PartDomain:
    """`others` are the coordinates that the file does not give."""
    morph, moving, low, high = None, list[int](), mesh.nodes.min(0), mesh.nodes.max(0)
    roots = _moves(keys, name, mesh.dims, list(parameters)) if keys.get("morph") else []
    if roots:
        moving = sorted(s.value[1] for s in symbols(roots) if s.value[0] == PARAMETER)
        rows = [
            list(map(coordinate, range(mesh.dims))),
            list(map(parameter, range(len(parameters)))),
        ]
        program = pointwise.Program(rows, roots)
        drawn = torch.from_numpy(mesh.nodes.T.copy())[:, None]

        def morph(params: Tensor) -> Tensor:
            moved = pointwise.run(program, drawn.to(params.device), params.T[..., None])
            return moved.permute(1, 2, 0)

        low, high, before = low + np.inf, high - np.inf, at_nodes(mesh.nodes, mesh.nets)
        cases = trial_cases(list(parameters.values()))
        for params in cases[
            np.unique(cases[:, moving].numpy(), axis=0, return_index=True)[1] if moving else [0]
        ]:
            nodes = morph(params[None])[0].numpy()
            if not (at_nodes(nodes, mesh.nets) / before > _FLATTEST).all():
                values = ", ".join(f"{list(parameters)[i]} = {params[i]:.6g}" for i in moving)
                raise ProblemError(
                    f"{name}, morph: it folds or flattens the part{' at ' * bool(values)}{values}"
                )
            low, high = np.minimum(low, nodes.min(0)), np.maximum(high, nodes.max(0))
    bounds = dict(zip(SPACE, zip(low.tolist(), high.tolist(), strict=True), strict=False))
    domain = PartDomain(bounds | dict(others), len(parameters), mesh, morph, moving)
    domain.moves = roots
    return domain
