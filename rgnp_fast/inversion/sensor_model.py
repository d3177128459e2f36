"""What predicts the readings from the unknowns: here the emulator, and in `solved.py` the solver."""

from abc import ABC, abstractmethod

from torch import Tensor

from ..forward.model import DIFFERENCE_STEP, by_differences
from .measurements import Measurements

_MANY_POINTS, _CASES_AT_ONCE = 2000, 16


class SensorModel(ABC):
    """Gives what the sensors would read. Points z are [K, Z], in standard coordinates."""

    step = DIFFERENCE_STEP
    is_differentiable = True  # by torch

    @abstractmethod
    def values(self, z: Tensor) -> Tensor:
        """The readings [K, M]; NaN where there is no solution."""

    @abstractmethod
    def error(self, z: Tensor) -> Tensor:
        """The expected size of their error at one z [Z], as [M]."""

    def with_slopes(self, z: Tensor) -> Tensor:
        """[K, 1 + Z, M]: the values, and then their derivatives."""
        return by_differences(self.values, z, self.step)


class Emulated(SensorModel):
    """The readings as a `ForwardModel` predicts them."""

    def __init__(self, measurements: Measurements) -> None:
        self.measurements, self.model = measurements, measurements.model
        is_volume = len(measurements.x) > _MANY_POINTS and len(measurements.experiments) == 1
        self._mean = self.model.at_points(measurements.x) if is_volume else self.model.mean

    def values(self, z: Tensor) -> Tensor:
        if self._mean == self.model.mean:
            return self.measurements.read(z, self._mean, self.model.output)
        return self.measurements.read(
            z, self._mean, self.model.output, _CASES_AT_ONCE * len(self.measurements.x)
        )

    def error(self, z: Tensor) -> Tensor:
        def of_fields(x: Tensor, params: Tensor) -> Tensor:
            return self.model.field(x, params).stddev

        return self.measurements.read(z[None], of_fields, self.model.output_stddev)[0]
