"""The narrow features of a case's data, which its mesh and its steps must resolve."""

from collections.abc import Sequence

import numpy as np

from ...errors import SolverError
from ...problem.narrow_data import Search, features_of
from ...symbolic.bisection import Bisection, Features, TooNarrow
from ...symbolic.graph import Expr, ordered
from ...symbolic.variables import axes_of
from ..form.case import Case

_CELL_LENGTHS = 3.0  # a cell or a step spans at most this many of a feature's lengths


def _features(method: Search, roots: Sequence[Expr], case: Case) -> Features:
    domain = case.pde.domain
    parts = [Features(*np.zeros((2, 0, domain.dims)))]
    for root in roots:
        try:
            parts.append(features_of(root, case.params, domain.dims, method))
        except TooNarrow:
            names = " and ".join(domain.names[axis] for axis in axes_of(root))
            raise SolverError(
                f"the solver cannot follow the data, which have too narrow a feature in {names}. Widen "
                "it, or write it as a delta"
            ) from None
    return Features(*map(np.concatenate, zip(*parts, strict=True)))


def longest_cells(data: Sequence[Expr], case: Case) -> Features:
    """Points at which `suspect_data` are narrow, and how long a cell or a step may be there."""
    points, lengths = _features(Bisection.features, data, case)
    is_short = _CELL_LENGTHS * lengths.min(1) < 0.5
    return Features(points[is_short], _CELL_LENGTHS * lengths[is_short])


def small_zeros(levels: Sequence[Expr], case: Case) -> Features:
    """The parts of these level sets that an even mesh would miss, such as a tiny inclusion."""
    smooth = [e for e in levels if not any(n.op in ("outline", "series") for n in ordered([e]))]
    return _features(Bisection.small_zeros, smooth, case)
