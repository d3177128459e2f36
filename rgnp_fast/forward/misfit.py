"""How badly a model meets its equations and conditions, in many cases at once. It needs no solve."""

import contextlib

import torch
from torch import Tensor

from ..errors import InputError
from ..geometry.quadrature import COARSE
from ..ops import pointwise
from ..problem.conditions import Kind
from ..problem.integration import Fields
from ..problem.quantities import Quantity
from ..symbolic.jets import Layout
from .model import ForwardModel

_CASES_AT_ONCE = 512


def _relative(
    model: ForwardModel, residual: Quantity, x: Tensor, counts: Tensor, params: Tensor
) -> Tensor:
    """[B]: the root mean square of a residual, over that of its terms."""
    jets: dict[str, Tensor] = {}

    def source(at: Tensor, some: Tensor, layout: Layout) -> Tensor:
        if layout.key not in jets or len(residual.terms) > 1:
            jets[layout.key] = model.ungauged_jet(at, some, layout)
        return jets[layout.key]

    left, terms = (
        torch.where(
            counts,
            pointwise.run(
                quantity.program, *quantity.inputs(Fields(source, params, COARSE, model.cells), x)
            )[0],
            0,
        )
        .nan_to_num(0, 0, 0)
        .norm(dim=1)
        for quantity in (residual, residual.size_of_terms)
    )
    return left / (terms + 1e-300)


@torch.no_grad()
def misfits(model: ForwardModel, x: Tensor, params: Tensor) -> Tensor:
    """[residuals, B], each from 0 to 1, at points [1, N, D] that the cases [B, P] share.

    A condition that is linear is met by construction, and is left out.
    """
    pde, domain, shares = model.pde, model.domain, []
    residuals = [(pde.quantity(equation), x) for equation in pde.equations]
    for c in pde.conditions:
        if c.kind == Kind.GENERAL and len(c.places) == 1 and c.field < 0 and not domain.moving:
            on, counts = c.place.project(domain, x, params[:1])
            if counts.any():
                residuals.append((pde.quantity(domain.with_normals(c.residual)), on[:, counts[0]]))
    for residual, at in residuals:
        with contextlib.suppress(InputError):  # a basis may have no derivative of so high an order
            rows = []
            for some in params.split(_CASES_AT_ONCE):
                shared = at.expand(len(some), -1, -1)
                rows.append(_relative(model, residual, shared, domain.is_near(shared, some), some))
            shares.append(torch.cat(rows))
    return torch.stack(shares).cpu() if shares else torch.zeros(1, len(params), dtype=params.dtype)
