"""Says why a step was not finite."""

import torch

from ...forward.sampling import Grids
from ...nn.passes import Pass, draw_noise
from .trainer import Trainer


def _failed_equation(trainer: Trainer, grids: Grids) -> str | None:
    surrogate, (x, params, inside) = trainer.surrogate, grids
    pde, emulator, system = surrogate.pde, surrogate.emulator, surrogate.system
    noise = draw_noise(emulator, x, trainer.sampler.generator)
    u = Pass(emulator, x, params, system.layout).draws(noise, (1, -1))
    with torch.enable_grad():
        residual = system.residual(u.requires_grad_(), x, params)
        slopes = [torch.autograd.grad(r.sum(), u, retain_graph=True)[0] for r in residual.unbind(1)]
    bad = ~residual.isfinite()
    bad = bad if bad.any() else ~torch.stack(slopes, 1).sum((2, 3)).isfinite()
    bad = bad if inside is None else bad & inside
    if not bad.any():
        return None
    draw, equation, case, point = bad.nonzero()[0].tolist()
    values = [pde.domain.from_unit(x[case, point]), params[case], u[draw, 0, :, case, point]]
    named = zip([*pde.domain.names, *pde.parameters, *pde.fields], torch.cat(values), strict=True)
    place = pde.describe(dict(named))
    return (
        f"equation {equation + 1} or its slope is not finite at {place}:\n"
        f"    {pde.keys['equations'][equation]}\n"
        "A field takes any sign while it trains: write abs(u)^1.5 for u^1.5, and likewise under "
        "log and sqrt"
    )


@torch.no_grad()
def diagnosis(trainer: Trainer, step: int) -> str:
    """Draws the failed step again, and finds an equation and a point that are not finite."""
    surrogate, system = trainer.surrogate, trainer.surrogate.system
    trainer.sampler.start(step)
    grids = trainer.grids.at(step)
    if message := _failed_equation(trainer, grids):
        return message
    if system.soft:
        residuals = surrogate.edge_residual(system.edge_points(grids.x, grids.params), grids.params)
        for condition, residual in zip(system.soft, residuals.unbind(1), strict=True):
            if not residual.isfinite().all():
                return f"this condition is not finite on its boundary:\n    {condition.text}"
    return "a gradient is not finite. Check the data, or lower learning_rate"
