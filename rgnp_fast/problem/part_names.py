"""Names a part's cells and outer facets: by the keys `regions` and `boundaries`, and by the numbers of its faces."""

import re
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ProblemError, suggest
from ..geometry.meshes import faces
from ..geometry.meshes.curved import CurvedMesh
from ..geometry.regions import Region
from ..symbolic.formula import evaluate
from ..symbolic.graph import Expr, symbol
from ..symbolic.variables import coordinate, depends_on
from .parser import Parser
from .priors import constant
from .scope import Scope
from .terms import NORMAL, normal
from .tokens import point_at

_IN_NAMED = "in named"  # a kind of symbol
_EQUALLY_NEAR = 1e-6  # of the part's size
_FORMS = 'a test, a face such as "face_3", { near = [x, y, z] }, or a list of those'


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    elif isinstance(value, str):
        yield value


class PartNames:
    """Adds names to a mesh.

    Args:
        scope: has the file's own coordinates, and the definitions that are numbers.
    """

    def __init__(self, mesh: CurvedMesh, scope: Scope, problem: str) -> None:
        self.mesh, self.scope, self.problem = mesh, scope, problem

    @cached_property
    def _faces(self) -> np.ndarray:
        return faces.face_numbers(self.mesh)

    def add_faces(self, keys: Mapping[str, Any], taken: Collection[str]) -> None:
        """Each `face_N` that the problem uses, unless the name stands for something else."""
        mesh, given = self.mesh, {*taken, *keys.get("regions", ()), *keys.get("boundaries", ())}
        used = (keys.get(key) for key in ("boundaries", "define", "conditions", "outputs"))
        for word in dict.fromkeys(re.findall(r"\w+", " ".join(_texts(list(used))))):
            is_free = word not in given and word not in mesh.regions | mesh.boundaries
            if is_free and (face := faces.FACE_NAME.fullmatch(word)):
                if not (mask := self._faces == int(face[1])).any():
                    raise ProblemError(f"{self.problem}: {self._why_no_face(int(face[1]))}")
                mesh.boundaries[word] = mask

    def _why_no_face(self, number: int) -> str:
        if number < (last := self._faces.max()):
            return (
                f"face_{number} lies inside the part, where two solids touch, and so is no boundary"
            )
        return f"the part has no face_{number}; its last is face_{last}. `rgnp check` lists them"

    def _passing(self, text: Any, where: str, is_boundary: bool) -> np.ndarray:
        """The cells, or the outer facets, at whose centres a test holds."""
        mesh = self.mesh
        corners = mesh.facet_nets.diagonal(0, 1, 2) if is_boundary else mesh.cells
        cells = mesh.outer[:, 0] if is_boundary else np.arange(len(mesh.cells))
        masks = {name: mask[cells] for name, mask in mesh.regions.items()}
        masks |= mesh.boundaries if is_boundary else {}
        self.scope.names |= {n: Region(0.5 - (s := symbol(_IN_NAMED, n)), s) for n in masks}
        test = Parser(text, where, self.scope).region().indicator
        centres = mesh.nodes[corners].mean(1)
        values: dict[Expr, np.ndarray] = {coordinate(a): x for a, x in enumerate(centres.T)}
        values |= {symbol(_IN_NAMED, name): 1.0 * mask for name, mask in masks.items()}
        if depends_on(NORMAL, test):
            if not is_boundary:
                raise point_at(where, text, "a region has no normal; that belongs in `boundaries`")
            values |= {normal(axis): part for axis, part in enumerate(faces.normals(mesh).T)}
        if not (mask := np.broadcast_to(evaluate([test], values.get)[0], len(cells)) > 0).any():
            raise point_at(where, text, f"this selects nothing. {mesh.extent}")
        return mask

    def _nearest(self, entry: Mapping[str, Any], where: str) -> np.ndarray:
        """The whole face that is nearest to a point."""
        if wrong := set(entry) - {"near"}:
            raise ProblemError(
                f"{where}: unknown key {min(wrong)!r:.40}.{suggest(min(wrong), ['near'])}"
            )
        if not isinstance(point := entry.get("near"), list) or len(point) != self.mesh.dims:
            raise ProblemError(f"{where}: `near` takes a point of {self.mesh.dims} numbers")
        gaps = faces.distances(self.mesh, np.array([constant(value, where) for value in point]))
        size = np.linalg.norm(np.ptp(self.mesh.nodes, axis=0))
        if gaps.min() > size:
            raise ProblemError(f"{where}: this point is far from the part. {self.mesh.extent}")
        first, *others = np.unique(self._faces[gaps <= gaps.min() + _EQUALLY_NEAR * size])
        if others:
            raise ProblemError(
                f"{where}: face_{first} and face_{others[0]} are equally near this point. Move it "
                "towards the middle of the one that is meant, or give that one's name"
            )
        return np.asarray(self._faces == first)

    def _selected(self, entry: Any, where: str) -> np.ndarray:
        """The outer facets that an entry of `boundaries` stands for."""
        items = entry if isinstance(entry, list) else [entry]
        if not items or not all(isinstance(item, str | Mapping) for item in items):
            raise ProblemError(f"{where}: give {_FORMS}")
        masks = [
            self._passing(item, where, True)
            if isinstance(item, str)
            else self._nearest(item, where)
            for item in items
        ]
        return np.any(masks, 0)

    def add_declared(self, keys: Mapping[str, Any]) -> None:
        """Those under `regions`, and then those under `boundaries`."""
        mesh = self.mesh
        for key in ("regions", "boundaries"):
            for word, entry in keys.get(key, {}).items():
                where = f"{self.problem}, {key} {word}"
                if word in mesh.regions or word in mesh.boundaries:
                    raise ProblemError(f"{where}: the part has this name already")
                if key == "regions":
                    mesh.regions[word] = self._passing(entry, where, False)
                else:
                    mesh.boundaries[word] = self._selected(entry, where)
