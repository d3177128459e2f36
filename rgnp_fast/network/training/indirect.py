"""What a user's `Data.observe` function is given."""

from collections.abc import Sequence

from torch import Tensor

from ...errors import InputError, suggest
from ...nn.passes import Noise, Pass, gauged
from ...problem.conditions import Kind
from ...symbolic.jets import closure
from ..network import Network


def _index(name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise InputError(f"observe: unknown name '{name}'.{suggest(name, names)}")
    return names.index(name)


class Field:
    """One draw of the solution. Everything is in the user's units.

    `field("T")` is T at the cases' points, [B, N], and `field("T", "x")` is its derivative along x.
    `field["k"]` is a parameter [B, 1] or a coordinate [B, N].
    """

    def __init__(self, surrogate: Network, x: Tensor, params: Tensor, noise: Noise) -> None:
        self._surrogate, self._x, self._params, self._noise = surrogate, x, params, noise

    def __getitem__(self, name: str) -> Tensor:
        pde, domain = self._surrogate.pde, self._surrogate.domain
        i = _index(name, [*domain.names, *pde.parameters])
        if i < domain.dims:
            return domain.from_unit(self._x)[..., i]
        return self._params[:, i - domain.dims, None]

    def __call__(self, name: str, *along: str) -> Tensor:
        surrogate, x, params = self._surrogate, self._x, self._params
        pde, domain, emulator = surrogate.pde, surrogate.domain, surrogate.emulator
        f, axes = _index(name, pde.fields), tuple(sorted(_index(c, domain.names) for c in along))
        layout = closure([axes])
        networks = Pass(emulator, x, params, layout, mean_only=not surrogate.settings.coupled)
        u = networks.draws(self._noise, (1,))[0, layout.plain[axes]]
        if not axes:
            return gauged(emulator, u, x, params)[f]
        for c in pde.conditions:
            if c.kind == Kind.GAUGE and c.field == f and not set(dict(c.place.pins)) & set(axes):
                raise InputError(
                    f"observe: {name} has a gauge, so it is differentiated only along the gauge's axes"
                )
        return u[f] / domain.box(x.device).length[list(axes)].prod()
