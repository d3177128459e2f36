"""What a residual function is given."""

from collections.abc import Mapping

from torch import Tensor

from ..symbolic.jets import Axes, Layout, as_stream


class Jet:
    """Fields with their derivatives. Each is [..., B, N, F]; leading axes are separate draws."""

    def __init__(self, data: Tensor, layout: Layout) -> None:
        self._data, self._layout = data, layout  # [..., S, F, B, N]

    @property
    def value(self) -> Tensor:
        return self.d()

    def d(self, *axes: "int | Mapping[Axes, float]") -> Tensor:
        """A derivative: `d(0, 0)` is the second derivative along axis 0.

        A weighted sum is named by its dict.
        """
        wanted = axes[0] if axes and isinstance(axes[0], Mapping) else axes
        stream = as_stream(wanted)  # type: ignore[arg-type]
        if stream not in self._layout.streams:
            raise ValueError(f"the derivative {wanted} was not computed; add it to `derivatives`")
        return self._data.select(-4, self._layout.streams.index(stream)).movedim(-3, -1)


def stacked(jet: Jet) -> Tensor:
    """Every stream at once, as the kernels hold them: [..., S, F, B, N]."""
    return jet._data
