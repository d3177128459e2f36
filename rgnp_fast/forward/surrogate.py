"""What both emulators share: their settings, their calibration, and GICNet."""

from importlib.util import find_spec
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..nn import Gaussian, GICNet, Scaling
from ..problem.lifting import Lifting
from ..problem.pde import PDE
from ..problem.priors import NORMAL_REACH, Priors
from .ansatz import Ansatz
from .model import Doubt, ForwardModel
from .reach import Reach
from .settings import Settings
from .verdict import WORST_ALLOWED, percent

_MARGIN = 0.02  # in standard coordinates, beyond the solved cases, within which there is no warning
_NEAR = 0.3  # see `Reach.nearness`


class Surrogate(torch.nn.Module, ForwardModel):
    """An emulator with its error bars and GICNet: all that a model folder's weights hold.

    Points here are unit coordinates, in float64.
    """

    kind: ClassVar[str]  # as the setting `emulator` names it
    gicnet: GICNet | None
    calibration: Tensor  # [F]: multiplies the deviation
    inverse_error: Tensor  # [Z]: how far its own error moves GICNet's mean, in standard coordinates
    reach: Reach | None  # once it has been audited

    def __init__(self, pde: PDE, ansatz: Ansatz, settings: Settings) -> None:
        torch.nn.Module.__init__(self)
        ForwardModel.__init__(self, pde, ansatz, settings.backend)
        self.settings, self.lifting, self.reach = settings, Lifting(len(pde.priors)), None
        self.scaling = Scaling(self.fields)
        self.register_buffer("inverse_error", torch.zeros(self.unknown, dtype=torch.float64))
        self.register_buffer("calibration", torch.ones(self.fields, dtype=torch.float64))

    @property
    def spread(self) -> Tensor:
        """[F]: how far the unknown parameters typically move each field."""
        return self.scaling.spread

    @property
    def engine(self) -> str:
        """A model opens and is checked without NGSolve, whatever it was built with."""
        return self.settings.engine if find_spec("ngsolve") else "auto"

    def new_gicnet(self) -> GICNet | None:
        """An untrained GICNet, if this model is to have one."""
        s = self.settings
        if not (self.unknown and s.inverse and s.head != "custom"):
            return None
        return GICNet(
            self.dims,
            self.fields,
            self.unknown,
            len(self.pde.known),
            channels=s.channels,
            lattice=s.lattice,
            width=s.inverse_width,
            rank=s.inverse_rank,
            head=s.head,
            kernel=s.kernel,
            backend=s.backend,
            most_readings=s.points if s.coupled else s.most_readings,
            degree=s.inverse_degree,
            modes=s.inverse_modes,
        ).to(s.torch_dtype)

    def moved_to(self, device: torch.device | str) -> Self:
        self.priors = Priors(self.pde.priors, device)
        self.unknown_priors = Priors(list(self.pde.unknown.values()), device)
        return self.to(device)

    def lifted(self, params: Tensor) -> Tensor:
        """The coordinates of its `lifting`."""
        return self.lifting(self.priors, params)

    @property
    def varied(self) -> list[int]:
        return list(range(len(self.priors) + len(self.lifting.features)))

    def widening(self, params: Tensor, columns: slice) -> Tensor:
        """[B, 1, columns or 1]: the factor on the error bars of these fields and outputs, by `reach`."""
        if self.reach is None:
            return params.new_ones(1, 1, 1)
        factors = self.reach(self.lifted(params.detach()))[:, None]
        return factors if factors.shape[2] == 1 else factors[..., columns]

    def doubts_about(self, params: Tensor) -> list[Doubt]:
        if (reach := self.reach) is None:
            return []
        z, names, doubts = self.lifted(params.detach()), list(self.pde.parameters), []
        is_inside = (z[:, : len(names)].abs() <= NORMAL_REACH).all(1)
        beyond = reach.beyond(z) > _MARGIN
        for k, column in enumerate(reach.columns.tolist()):
            if column < len(names) and not self.pde.priors[column].bounded:
                ends = torch.stack([reach.low[k], reach.high[k]])[:, None].expand(2, len(names))
                low, high = self.priors.physical(ends)[:, column].tolist()
                reason = f"no case was solved so far out: {names[column]} was checked from {low:.4g} to {high:.4g}"
                doubts.append(Doubt(beyond[:, k] & is_inside, reason))
        is_off = reach.errors > WORST_ALLOWED * self.settings.tolerance
        if is_off.any():
            is_near = (reach.nearness(z)[:, is_off] > _NEAR).any(1)
            worst = percent(reach.errors.max().item())
            doubts.append(Doubt(is_near, f"its audit found it up to {worst} off near there"))
        return [doubt for doubt in doubts if doubt.cases.any()]

    def sensitivities(self) -> Tensor:
        return self.spread

    def at_centre(self, params: Tensor) -> Tensor:
        """These parameters, with the unknown ones at their priors' centres."""
        centre = self.unknown_priors.physical(params.new_zeros(len(params), self.unknown))
        return torch.cat([centre, params[:, self.unknown :]], 1)

    def typical(self, x: Tensor, params: Tensor) -> Tensor:
        """The fields with the unknown parameters at their priors' centres."""
        return self.mean(x, self.at_centre(params))

    def anomaly(self, x: Tensor, params: Tensor) -> Tensor:
        """The fields less the `typical` ones."""
        return self.mean(x, params) - self.typical(x, params)

    def read(self, x: Tensor, readings: Tensor, params: Tensor, noise: Tensor) -> Gaussian:
        """GICNet's belief in standard coordinates, from readings minus `typical`, after `scaling`.

        Only the known columns of `params` are used. Taking off the typical field leaves the part
        that the unknown parameters move, however small it is beside the field itself.
        """
        assert self.gicnet is not None
        known = self.priors.standard(params)[:, self.unknown :]
        x = self.stretched(x, params)
        return self.gicnet(x, readings, known, noise)
