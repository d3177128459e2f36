"""A part as one HTML file, in which a click on a face shows the name that selects it."""

import numpy as np

from ..errors import InputError
from ..geometry.domain import Domain
from .html import filled_page, packed


def faces_page(domain: Domain, title: str) -> str:
    if (drawn := domain.drawn_faces()) is None:
        raise InputError(
            f"{title} has no `geometry`, and so no faces to pick. Draw it as .png, .pdf or .svg"
        )
    centred = drawn.points - (drawn.points.min(0) + drawn.points.max(0)) / 2
    content = {
        "title": title,
        "dims": drawn.points.shape[1],
        "points": packed(centred.astype(np.float32)),
        "corners": packed(drawn.corners),
        "owners": packed(drawn.owners),
        "faces": list(drawn.descriptions.items()),
    }
    return filled_page(content, "graph", "drawing", "faces")
