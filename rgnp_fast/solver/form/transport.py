"""Refuses at once a jump that nothing smooths, which continuous elements follow only at great cost."""

import numpy as np

from ...errors import SolverError
from ...geometry.boundary import Face
from ...problem.conditions import Kind
from .case import Case
from .weak_form import WeakForm

_SCAN = 4097  # points along a line
_JUMP = 0.05  # of the data's range, from one point to the next
_LOOSE = 0.05  # a tolerance that can be met all the same


def refuse_travelling_jumps(form: WeakForm, case: Case, tolerance: float) -> None:
    """Raises if a field that is only carried along is given a jump, at the start or where it enters."""
    pde, line = case.pde, np.linspace(1e-9, 1 - 1e-9, _SCAN)
    carried = [f for f in form.evolving if f < len(form.orders) and form.orders[f] == 1]
    for field in carried if tolerance < _LOOSE and max(form.orders) == 1 else ():
        given = [
            c for c in pde.conditions if c.kind == Kind.FACE and c.field == field and not c.order
        ]
        starts = [c for c in given if c.face == Face(case.time or 0, 0)]
        inflows = [c for c in given if c not in starts]
        inflows += [c for c in pde.conditions if c.kind == Kind.PERIODIC and c.field == field]
        for c in inflows if starts else ():
            # A path from the far side at the start, to this face, and then along it through time.
            x = np.full((_SCAN, len(case.space)), 0.5 + 1e-3)
            x[:, case.space.index(c.axis)] = line if c.face.side else line[::-1]
            first = case.evaluate([starts[0].target], x, 0.0)[0]
            later = case.evaluate([c.target], x[-1:], line)[0] if c.kind == Kind.FACE else first[:1]
            values = np.r_[first, later]
            if np.abs(np.diff(values)).max() > _JUMP * np.ptp(values) + 1e-6 * np.abs(values).max():
                name, along = pde.fields[field], pde.domain.names[c.axis]
                raise SolverError(
                    f"a jump travels through {name}, from '{starts[0].text}' or '{c.text}', and the "
                    "solver cannot follow one that nothing smooths. Give it a width, as with tanh, or "
                    f"add a little diffusion, such as 1e-3 * d{along}(d{along}({name}))"
                )
