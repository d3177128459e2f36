"""One clipped Adam or SOAP update of many matrices. Private to the package."""

from dataclasses import dataclass, field

from torch import Tensor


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
