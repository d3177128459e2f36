"""The places that make up a domain's boundary."""

from collections.abc import Sequence

from .boundary import Boundary, Edge, Face
from .domain import Domain
from .part import PartDomain


def outer_places(
    domain: Domain, stated: Sequence[Boundary], space: Sequence[int]
) -> list[Boundary]:
    """Places that share out the boundary in space, each wholly in or out of each of those `stated`.

    A face of a box is among them even if cuts leave nothing of it.
    """
    if isinstance(domain, PartDomain):
        return domain.outer_places(stated)
    faces = [Face(axis, side) for axis in space for side in (0, 1)]
    return [*faces, *(Edge(name, level) for name, level in domain.boundaries.items())]
