"""Gives a finished basis on a part a `Shortcut` for each output that has an integral and is one number."""

import itertools
import warnings

import torch

from ...errors import RgnpWarning
from ..basis import Basis
from ..predicting.shortcut import Shortcut

_MOST_PARAMETERS = 6
_CASES_FOR_EACH = 12, 36, 96  # parameter; an output gets more only while no polynomial fits it
_BOUNDED, _UNBOUNDED = 1.02, 1.6  # how far one reaches, in standard coordinates


def add_shortcuts(basis: Basis) -> None:
    priors, quantities = basis.priors, basis.quantities.values()
    slow = [i for i, q in enumerate(quantities) if q.integrals and not q.varies_along]
    if not basis.cells.is_exact or not slow or not 0 < len(priors) <= _MOST_PARAMETERS:
        return
    if not basis.is_smooth:
        return
    engine = torch.quasirandom.SobolEngine(len(priors), True, 0)
    u = engine.draw(_CASES_FOR_EACH[-1] * len(priors), dtype=torch.float64)
    u = torch.cat([0 * u[:1], 1 + 0 * u[:1], (1 - (torch.pi * u).cos()) / 2])  # denser at the ends
    reach = torch.where(priors.bounded, _BOUNDED, _UNBOUNDED).double()
    low, high = (_BOUNDED * priors.low).maximum(-reach), (_BOUNDED * priors.high).minimum(reach)
    params, names = priors.physical(torch.lerp(low, high, u)), list(basis.quantities)
    x, counts = basis.domain.box().low, [2 + each * len(priors) for each in _CASES_FOR_EACH]
    for i in slow:
        means, stddevs = params.new_zeros(2, len(params))
        for done, count in itertools.pairwise([0, *counts]):
            with warnings.catch_warnings(action="ignore", category=RgnpWarning):
                more = basis.evaluate(x.expand(count - done, 1, -1), params[done:count], [names[i]])
            means[done:count], stddevs[done:count] = more.mean[:, 0, 0], more.stddev[:, 0, 0]
            if shortcut := Shortcut.fitted(params[:count], means[:count], stddevs[:count]):
                basis.shortcuts[str(i)] = shortcut
                break
