"""Gives a finished basis on a part a `Shortcut` for each output that has an integral and is one number."""

import warnings

import torch

from ...errors import RgnpWarning
from ..basis import Basis
from ..predicting.shortcut import Shortcut

_MOST_PARAMETERS, _CASES_FOR_EACH = 6, 96
_BOUNDED, _UNBOUNDED = 1.02, 1.6  # how far one reaches, in standard coordinates


def add_shortcuts(basis: Basis) -> None:
    priors, quantities = basis.priors, basis.quantities.values()
    slow = [i for i, q in enumerate(quantities) if q.integrals and not q.varies_along]
    if not basis.cells.is_exact or not slow or not 0 < len(priors) <= _MOST_PARAMETERS:
        return
    if not basis.is_smooth:
        return
    u = torch.quasirandom.SobolEngine(len(priors), True, 0).draw(
        _CASES_FOR_EACH * len(priors), dtype=torch.float64
    )
    u = torch.cat([(1 - (torch.pi * u).cos()) / 2, 0 * u[:1], 1 + 0 * u[:1]])  # denser at the ends
    reach = torch.where(priors.bounded, _BOUNDED, _UNBOUNDED).double()
    low, high = (_BOUNDED * priors.low).maximum(-reach), (_BOUNDED * priors.high).minimum(reach)
    params, names = priors.physical(torch.lerp(low, high, u)), list(basis.quantities)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RgnpWarning)
        x = basis.domain.box().low.expand(len(params), 1, -1)
        outputs = basis.evaluate(x, params, [names[i] for i in slow])
    for i, mean, stddev in zip(slow, outputs.mean[:, 0].T, outputs.stddev[:, 0].T, strict=True):
        if shortcut := Shortcut.fitted(params, mean, stddev):
            basis.shortcuts[str(i)] = shortcut
