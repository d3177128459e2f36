"""A mesh as plain arrays: as a basis stores it, and as the rules of integration take it."""

import numpy as np
import torch

from ...geometry.meshes.curved import by_nearness, control_points
from ...geometry.partition import Partition, Steps, Triangulation
from ..form.case import Case
from .boxes import Boxes
from .mesh import Mesh


def positions_of(mesh: Mesh) -> np.ndarray:
    """Where a mesh's cells are, as `basis.predicting.cells` takes it."""
    if isinstance(mesh, Boxes):
        return np.concatenate([np.zeros(0), *mesh.lines])
    net = mesh.shape.net_nodes
    return control_points(mesh.geometry[:, net], mesh.numbering(2)[:, net]).ravel()


def nets_of(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The order of a simplex mesh's cells that `ops.locate` needs, and their control points in that order."""
    order = by_nearness(mesh.geometry.mean(1))
    return order, mesh.numbering(2)[order][:, mesh.shape.net_nodes].astype(np.int32)


def partition_of(mesh: Mesh, case: Case, times: np.ndarray) -> Partition:
    """`times` are the ends of the steps."""
    positions = torch.from_numpy(positions_of(mesh))
    steps = None if case.time is None else Steps(case.time, torch.from_numpy(times))
    if isinstance(mesh, Boxes):
        return Partition(case.space, positions, [len(line) for line in mesh.lines], steps)
    nets, params = torch.from_numpy(nets_of(mesh)[1]), torch.from_numpy(case.params)[None]
    return Triangulation(case.pde.domain, case.space, positions, nets, params, steps)
