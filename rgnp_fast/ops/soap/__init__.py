"""One clipped Adam or SOAP update of many matrices. Private to the package."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

LARGEST_SIDE = 320  # a longer side is not rotated: its eigenvectors would cost more than they save


class Momentum(NamedTuple):
    """The memories of an optimiser's moments."""

    beta1: float  # the memory of the gradient's mean,
    beta2: float  # and of its square
    lead: float = 0.0  # the latest gradient's share of a move, beside the mean's


@dataclass
class State:
    """A parameter as a matrix, with its moments in the basis of the gradient's eigenvectors.

    `gram` and `basis` have an entry for the rows and one for the columns. None means no rotation.
    """

    value: Tensor
    mean: Tensor
    square: Tensor
    gram: list[Tensor | None] = field(default_factory=lambda: [None, None])
    basis: list[Tensor | None] = field(default_factory=lambda: [None, None])
