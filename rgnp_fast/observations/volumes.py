"""Reads a measured volume, as PIV or flow MRI gives one: a `.vtu` or a `.npz` of values on a grid."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.formats.other_formats import opened
from ..geometry.meshes.drawing import MOST_BYTES
from ..problem.pde import PDE
from ..tables.reader import Table

_MASKS = "mask", "valid", "vtkValidPointMask"  # 0 or False marks a gap


def _of_vtu(path: Path, space: Sequence[str]) -> dict[str, np.ndarray]:
    """The data at its points; or if it has none, at its cells' centres."""
    mesh = opened(path)
    points, arrays = mesh.points, dict(mesh.point_data)
    if not arrays and mesh.cells:
        points = np.concatenate([points[block.data].mean(1) for block in mesh.cells])
        arrays = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    return dict(zip(space, points.T, strict=False)) | arrays


def _of_npz(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > MOST_BYTES:
                return {}
        with np.load(path, allow_pickle=False) as file:
            return dict(file)
    except (OSError, ValueError, zipfile.BadZipFile, EOFError):
        return {}  # the reader of tables says why


def _by_entry(arrays: dict[str, np.ndarray], pde: PDE, count: int) -> dict[str, np.ndarray]:
    """A vector's array as its entries'. If a problem has one vector, any lone array of vectors is that."""
    vectors = {
        name: entries for name, entries in pde.vectors.items() if set(entries) <= set(pde.fields)
    }
    sizes_of_vectors = 2 * count, 3 * count
    wide = [name for name, a in arrays.items() if a.ndim > 1 and a.size in sizes_of_vectors]
    if (
        len(wide) == 1
        and not {*vectors, *pde.fields} & set(arrays) - set(wide)
        and len(vectors) == 1
    ):
        arrays = arrays | {next(iter(vectors)): arrays[wide[0]]}
    for name, entries in vectors.items():
        if name in arrays and (parts := arrays[name].size // count) >= len(entries):
            is_last = arrays[name].shape[-1] == parts
            array = arrays[name] if is_last else np.moveaxis(arrays[name], 0, -1)
            arrays = dict(zip(entries, np.moveaxis(array, -1, 0), strict=False)) | arrays
    return arrays


def volume_table(source: Any, pde: PDE, names: Sequence[str]) -> Table | None:
    """A row for each point of the grid. None if the source is no volume, but perhaps a table."""
    path, axes = Path(source) if isinstance(source, str | Path) else Path(), pde.domain.names
    is_vtu = path.suffix.lower() == ".vtu"
    space = [name for axis, name in enumerate(axes) if axis != pde.time]
    arrays = (
        _of_vtu(path, space) if is_vtu else _of_npz(path) if path.suffix.lower() == ".npz" else {}
    )
    along = [name for name in axes if name in arrays and arrays[name].size > 1]
    sizes = [arrays[name].size for name in along]
    has_axes = not is_vtu and len(along) > 1 and all(arrays[name].ndim == 1 for name in along)
    if has_axes := has_axes and any(values.size >= math.prod(sizes) for values in arrays.values()):
        arrays |= zip(
            along, np.meshgrid(*(arrays[name] for name in along), indexing="ij"), strict=True
        )
    if not along or not (
        is_vtu
        or has_axes
        or {*pde.vectors, *_MASKS} & set(arrays)
        or any(values.ndim > 3 for values in arrays.values())
    ):
        return None
    shape = arrays[along[0]].shape
    arrays = _by_entry(arrays, pde, math.prod(shape))
    table = Table(path, lines=range(1, 1 + math.prod(shape)))
    for name in (name for name in [*names, *_MASKS] if name in arrays):
        array = arrays[name] if arrays[name].shape == shape else arrays[name].squeeze()
        if array.shape not in ((), shape) or array.dtype.kind not in "fiub":
            raise InputError(
                f"{path.name}: '{name}' must hold real numbers {list(shape)}, along {', '.join(along)}; "
                f"not {list(array.shape)}"
            )
        table.columns[name] = (
            np.broadcast_to(np.where(np.isinf(array), np.nan, array), shape).astype(float).ravel()
        )
    for mask in (
        table.columns.pop(name) for name in _MASKS if name in table.columns and name not in names
    ):
        for name in set(table.columns) & set(pde.fields):
            table.columns[name][mask == 0] = np.nan
    return table
