"""The readings as the classical solver predicts them."""

import numpy as np
import torch
from torch import Tensor

from ..errors import OverBudget, SolverError
from ..forward.cases.source import CaseSource, Request
from ..forward.effort import Effort
from ..symbolic.jets import VALUE
from .measurements import Measurements
from .sensor_model import SensorModel

LOOSEST, TIGHTEST = 3e-3, 1e-6  # tolerances
_OVERESTIMATE = 3.0  # the solver's estimate is that of the coarser of its two solutions
_ROUNDING = 1e-6  # of a point, in unit coordinates
_INTEGRATED = 1e-7  # the relative error of `CaseSource.trajectories`
_FAIR_WORK = 4.0  # of one case, beyond which `LOOSEST` will do


class Solves(SensorModel):
    """The readings from solved cases. Work is as `forward.effort` counts it.

    Attributes:
        units: [M], what the solver's errors are relative to.
    """

    step = 2e-2  # well above the noise that adaptive time steps leave
    is_differentiable = False

    def __init__(
        self, measurements: Measurements, source: CaseSource, most_each: float, most_work: float
    ) -> None:
        if ((measurements.x - 0.5).abs() > 0.5 + _ROUNDING).any():
            raise SolverError("a point is outside the domain")
        self.measurements, self.most_work, self.work = measurements, most_work, 0.0
        effort = Effort(LOOSEST, LOOSEST, fair_work=_FAIR_WORK, most_work=most_each)
        self._batch = source.batch(Request(measurements.names, every_point=True), effort)
        self._x = measurements.x.detach().clamp(0, 1).cpu().numpy()
        self.failure = SolverError("a point is inside a cut")

    @property
    def tolerance(self) -> float:
        return self._batch.effort.tolerance

    def ask(self, tolerance: float) -> None:
        self._batch.ask(self._batch.effort._replace(tolerance=max(tolerance, TIGHTEST)))

    def values(self, z: Tensor) -> Tensor:
        """The readings [K, M]. Raises if none of the cases can be solved."""
        if self.work > self.most_work:
            raise OverBudget(f"the solver has used up its budget of about {self.most_work:.0f} s")
        measurements, experiments = self.measurements, self.measurements.experiments
        params = torch.stack([measurements.params(z, e) for e in experiments], 1).flatten(0, 1)
        points = [self._x[experiment.rows] for experiment in experiments] * len(z)
        tables = np.full((3, len(z), len(self._x), len(measurements.names)), np.nan)
        outcomes = self._batch.outcomes(params.detach().cpu().numpy(), points)
        for i, outcome in enumerate(outcomes):
            if isinstance(outcome, SolverError):
                self.failure, self.work = outcome, self.work + 1
                continue
            at = i // len(experiments), experiments[i % len(experiments)].rows
            tables[0][at] = outcome.values
            tables[1][at] = outcome.errors
            tables[2][at] = outcome.units
            self.work += outcome.work
        values, errors, units = (
            measurements.flat(t) for t in torch.from_numpy(tables).to(z.device)
        )
        if not (solved := values.isfinite().all(1)).any():
            raise self.failure
        self.units = units[solved].median(0).values
        self._error = (errors * units)[solved].median(0).values / _OVERESTIMATE
        return values

    def error(self, z: Tensor) -> Tensor:
        """The solver's own error in its latest solves."""
        return self._error


class Integrated(SensorModel):
    """The readings for smooth systems of ODEs, which are cheap enough to solve at every draw.

    Raises `SolverError` for any other problem.

    Args:
        z: [Z], where the fields have their typical sizes.
    """

    step = 1e-5
    is_differentiable = False

    def __init__(self, measurements: Measurements, source: CaseSource, z: Tensor) -> None:
        params = measurements.params(z[None], measurements.experiments[0])[0].detach().cpu().numpy()
        self.measurements, self._jet = measurements, source.trajectories(params)

    def fields(self, x: Tensor, params: Tensor) -> Tensor:
        return self._jet(x, params, VALUE)[0].permute(1, 2, 0)

    def output(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        quantity = self.measurements.model.quantities[name]
        return quantity(self._jet, x, params)

    def values(self, z: Tensor) -> Tensor:
        return self.measurements.read(z, self.fields, self.output, 1 << 20)

    def error(self, z: Tensor) -> Tensor:
        return _INTEGRATED * self.values(z[None])[0].abs().nan_to_num()
