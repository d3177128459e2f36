"""The key `boundaries` on a box: a name for the faces and edges, or parts of them, where a test holds."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..geometry.places import outer_places
from ..symbolic.variables import FIELD, depends_on
from .conditions import Condition, on_part, read_line
from .parser import Parser
from .probe import Probe
from .scope import Piece, Scope
from .tokens import point_at

# A test such as x > 0.999 holds on a whole face, and on strips of its neighbours that are not meant.
_STRIP = 0.02


def read_boundaries(texts: Mapping[str, str], name: str, scope: Scope, probe: Probe) -> None:
    """Adds their pieces to a scope. A mesh would find the same by the centres of its facets."""
    places = outer_places(probe.domain, (), scope.space)
    for word, text in texts.items():
        region = Parser(text, where := f"{name}, boundaries {word}", scope).region()
        if depends_on(FIELD, region.level):
            raise point_at(where, text, "a boundary uses coordinates, and no fields")
        holds = {place: probe([region.indicator], place) for place in places}
        shares = {
            p: float(np.nanmean(values)) for p, values in holds.items() if np.isfinite(values).any()
        }
        least = _STRIP * (max(shares.values(), default=0) == 1)
        scope.pieces[word] = [
            Piece(place, None if share == 1 else region)
            for place, share in shares.items()
            if share > least
        ]
        if not scope.pieces[word]:
            raise point_at(where, text, "this selects nothing")


def conditions_on_pieces(text: str, where: str, word: str, scope: Scope) -> Iterator[Condition]:
    """What a line that names such a boundary says on each of its pieces."""
    for whole, region in scope.pieces[word]:
        scope.piece = whole
        for c in read_line(text, where, scope):
            if [place.whole for place in c.places] != [whole]:
                yield c  # it only integrates over it
                return
            within = getattr(c.place, "region", None)
            yield c if region is None else on_part(c, region & within if within else region)
