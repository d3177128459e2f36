"""The ansatz of a problem on a part. Only a basis works there, and that needs nothing built in."""

from ..problem.advice import advice
from ..problem.pde import PDE
from ..symbolic.graph import ONE, ZERO
from .ansatz import Ansatz


def bare_ansatz(pde: PDE) -> Ansatz:
    count = len(pde.fields)
    features, members = [list(pde.domain.coordinates)], [list(range(count))]
    return Ansatz(
        [ZERO] * count, [ONE] * count, features, members, [ONE] * count, [], warnings=advice(pde)
    )
