"""What both emulators share: their settings, their calibration, and GICNet."""

from importlib.util import find_spec
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..ansatz.ansatz import Ansatz
from ..forward.model import ForwardModel
from ..nn import Gaussian, GICNet
from ..problem.pde import PDE
from ..problem.priors import Priors
from .settings import Settings


class Surrogate(torch.nn.Module, ForwardModel):
    """An emulator with its error bars and GICNet: all that a model folder's weights hold.

    Points here are unit coordinates, in float64.
    """

    kind: ClassVar[str]  # as the setting `emulator` names it
    gicnet: GICNet | None
    spread: Tensor  # [F]: how far the unknown parameters typically move each field
    calibration: Tensor  # [F]: multiplies the deviation

    def __init__(self, pde: PDE, ansatz: Ansatz, settings: Settings) -> None:
        torch.nn.Module.__init__(self)
        ForwardModel.__init__(self, pde, ansatz, settings.backend)
        self.settings = settings
        self.register_buffer("spread", torch.zeros(self.fields, dtype=torch.float64))
        self.register_buffer("calibration", torch.ones(self.fields, dtype=torch.float64))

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
            _most_readings=s.points if s.coupled else s.most_readings,
            _degree=s.inverse_degree,
        ).to(s.torch_dtype)

    def moved_to(self, device: torch.device | str) -> Self:
        self.priors = Priors(self.pde.priors, device)
        self.unknown_priors = Priors(list(self.pde.unknown.values()), device)
        return self.to(device)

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

    def read(self, x: Tensor, anomaly: Tensor, params: Tensor, noise: Tensor) -> Gaussian:
        """GICNet's belief in standard coordinates, from readings minus `typical`.

        Only the known columns of `params` are used. Taking off the typical field leaves the part
        that the unknown parameters move, however small it is beside the field itself.
        """
        assert self.gicnet is not None
        unit = self.spread.clamp(min=1e-150)
        known = self.priors.standard(params)[:, self.unknown :]
        x = self.stretched(x, params)
        return self.gicnet(x, (anomaly / unit).clamp(-1e6, 1e6), known, noise / unit)
