"""The paper's emulator: a network, wired to a problem's physics."""

import torch
from torch import Tensor

from ..forward.ansatz import Ansatz
from ..forward.settings import Settings
from ..forward.surrogate import Surrogate
from ..nn import Emulator, Gaussian
from ..nn.mlp import MLP
from ..nn.passes import Pass, mean_values, steepness
from ..ops.dispatch import eager
from ..problem.pde import PDE
from ..symbolic.jets import VALUE, Layout
from .trial_errors import TrialErrors

_ERROR_LAYERS = 32, 32  # of the network that gives the size of the error
_MOST_WIDENING = 100  # the steepness has no bound at a singular corner


class Network(Surrogate):
    """u = B + D N, with a smaller network for the size of N's error."""

    kind = "network"
    error_unit: Tensor  # [F]: of `error`; 0 until the error has been estimated
    front: Tensor  # [F]: 1 / the steepness beyond which the error grows with it; 0 with no front
    output_unit: Tensor  # [outputs]: each one's deviation over its sensitivity

    def __init__(self, pde: PDE, ansatz: Ansatz, settings: Settings) -> None:
        super().__init__(pde, ansatz, s := settings)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(s.seed)
            self.emulator = Emulator(
                self.dims,
                len(pde.priors),
                self.fields,
                width=s.width,
                depth=s.depth,
                rank=s.rank,
                covariance=s.covariance,
                backend=s.backend,
                geometry=self.system,
            )
            self.error = MLP(
                [self.system.sizes[0], *_ERROR_LAYERS, self.fields], s.backend, last_gain=0
            )
            self.gicnet = self.new_gicnet()
        self.emulator.to(s.torch_dtype)
        self.error.to(s.torch_dtype)
        for name in ("error_unit", "front"):
            self.register_buffer(name, torch.zeros(self.fields, dtype=torch.float64))
        self.register_buffer("output_unit", torch.ones(len(pde.outputs), dtype=torch.float64))
        self._trial_errors = TrialErrors(self.system)

    @property
    def rank(self) -> int:
        return self.emulator.rank

    def mean(self, x: Tensor, params: Tensor) -> Tensor:
        """The fields [B, N, F], without the cost of their covariance."""
        return mean_values(self.emulator, x, params)

    def jet(self, x: Tensor, params: Tensor, layout: Layout) -> Tensor:
        return self.system.gauged(self.ungauged_jet)(x, params, layout)

    def ungauged_jet(self, x: Tensor, params: Tensor, layout: Layout) -> Tensor:
        """The mean's jet, before any field is shifted to meet its gauge."""
        return Pass(self.emulator, x, params, layout).mean()

    def _error_shape(self, x: Tensor, params: Tensor, features: Tensor | None = None) -> Tensor:
        if features is None:
            features = self.system.inputs(x, params, VALUE, self.emulator.level.dtype)[0]
        raw = self.error.jet(features.flatten(2), VALUE).view(self.fields, *x.shape[:2]).double()
        return raw.clamp(-20, 20).exp()

    def error_level(self, x: Tensor, params: Tensor) -> Tensor:
        """The expected size of N's error, [F, B, N]."""
        unit = torch.where(self.error_unit > 0, self.error_unit, self.emulator.level.flatten())
        return self._error_shape(x, params) * (unit * self.calibration)[:, None, None]

    def error_scale(self, x: Tensor, params: Tensor) -> Tensor:
        """The expected size of the mean's error, [B, N, F]: zero where a value is given."""
        d = self.system.boundary(x, params, VALUE)[1]
        return self._scaled(d[0].abs() * self._error_shape(x, params), x, params)

    def _scaled(self, shape: Tensor, x: Tensor, params: Tensor) -> Tensor:
        scale = shape.permute(1, 2, 0) * self.error_unit
        # Asking would make a GPU wait, and torch.export cannot ask.
        if not self.front.is_cpu or torch.compiler.is_exporting() or self.front.any():
            slope = steepness(self.emulator, x, params).permute(1, 2, 0)
            # At a front's foot the estimate is already about half the error, hence the 2.
            scale = scale * (2 * self.front * slope - 1).clamp(1, _MOST_WIDENING)
        return scale

    @eager
    def field(self, x: Tensor, params: Tensor) -> Gaussian:
        """The emulator's correlations, with the deviation of its estimated error."""
        networks, (b, d) = Pass(self.emulator, x, params), self.system.boundary(x, params, VALUE)
        trained = networks.gaussian((b, d))
        deviation = trained.stddev if self.emulator.rank else trained.independent
        shape = d[0].abs() * self._error_shape(x, params, networks.inputs[0])
        wanted = torch.where(self.error_unit > 0, self._scaled(shape, x, params), deviation)
        wanted = wanted * self.calibration * self.widening(params, slice(self.fields))
        if not self.emulator.rank:
            return Gaussian(trained.mean, wanted, trained.factor, self.settings.backend)
        ratio = wanted / deviation.clamp(min=1e-300)
        scaled = trained.independent * ratio, trained.factor * ratio[..., None]
        return Gaussian(trained.mean, *scaled, self.settings.backend)

    def output_sensitivity(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        """[B, N]: how far the fields' errors move an output. Its deviation is a fitted multiple."""
        output = self.quantities[name]
        return self._trial_errors.effect(output, self.ungauged_jet, self.error_level, x, params)

    @property
    def rounding(self) -> float:
        return torch.finfo(self.settings.torch_dtype).eps

    def output_stddev(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        number = list(self.quantities).index(name)
        column = slice(self.fields + number, self.fields + number + 1)
        unit = self.output_unit[number] * self.widening(params, column)[..., 0]
        return self.output_sensitivity(name, x, params) * unit
