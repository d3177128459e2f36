"""The basis emulator: modes from solved cases, with their coefficients as a function of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import warn
from ..forward.ansatz import Ansatz
from ..forward.arrays import under
from ..forward.model import Doubt
from ..forward.prediction import Prediction
from ..forward.settings import Settings
from ..forward.surrogate import Surrogate
from ..geometry.partition import Partition, Steps, Triangulation
from ..nn import Gaussian
from ..ops.dispatch import eager, is_exporting, is_tracked, transforming
from ..problem.pde import PDE
from ..problem.reactions import reactions_of
from ..symbolic.jets import VALUE, Layout
from .predicting.cells import BoxCells, SimplexCells
from .predicting.coefficients import Interpolated, Motion
from .predicting.error_map import ErrorBars, restored_map
from .predicting.modes import Modes
from .predicting.piecewise import Piecewise
from .predicting.projected import Projected
from .predicting.shortcut import Shortcut

_REMEMBERED = 1 << 24  # numbers in the coefficients that are kept from one call to the next
_RANKING_COST = 1.5e8  # multiplications that ranking cases by their indicator may take
_FEWEST_RANKED = 24
_OFF_LATTICE = 0.41  # of the way across a box, where no case of its own lies
_PER_POSITION = 60
_PER_POINT_IN_TETRAHEDRA = 32_000  # multiplications that finding its cell and reading that cost
_PER_NUMBER = 300  # multiplications that one position of a mesh, or one coefficient, costs in all


class Summands(NamedTuple):
    """What a basis knows of some cases before it is given any point."""

    coefficients: Tensor  # [B, K, R]
    indicator: Tensor  # [B]; see `Coefficients`
    positions: Tensor | None  # [B, G]: of the mesh, if it moves

    @property
    def norms(self) -> Tensor:
        return self.coefficients.flatten(1).norm(dim=1)


class Parts(NamedTuple):
    """What a basis predicts with."""

    modes: Modes
    coefficients: Interpolated | Piecewise | Projected
    motion: Motion | None


class _Memory(NamedTuple):
    """The summands of some cases. A prediction asks for them again for each output and each integral."""

    params: Tensor
    summands: Summands

    def recall(self, params: Tensor) -> Summands | None:
        """Those of these cases, if all of them are known."""
        mix = torch.arange(2, 2 + params.shape[1], dtype=params.dtype, device=params.device).sqrt()
        keys, order = (self.params * mix).sum(1).sort()
        rows = order[torch.searchsorted(keys, (params * mix).sum(1)).clamp(max=len(keys) - 1)]
        if not torch.equal(self.params[rows], params):
            return None
        coefficients, indicator, positions = self.summands
        return Summands(
            coefficients[rows], indicator[rows], None if positions is None else positions[rows]
        )


class Basis(Surrogate):
    """It predicts once it has been given its parts, by `take`; and has error bars once it has `bars`."""

    kind = "basis"
    modes: Modes
    coefficients: Interpolated | Piecewise | Projected
    motion: Motion | None
    bars: ErrorBars | None
    shortcuts: torch.nn.ModuleDict  # by an output's number

    def __init__(self, pde: PDE, ansatz: Ansatz, settings: Settings) -> None:
        super().__init__(pde, ansatz, settings)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(settings.seed)
            self.gicnet = self.new_gicnet()
        self.bars, self._memory, self._reactions = None, list[_Memory](), reactions_of(pde)

    def take(
        self,
        modes: Modes,
        coefficients: Interpolated | Piecewise | Projected,
        motion: Motion | None,
    ) -> None:
        self.modes, self.coefficients, self.motion = modes, coefficients, motion
        self._memory, self.shortcuts = [], torch.nn.ModuleDict()
        self.to(self.device)
        self._cells = self._partition()

    def _partition(self) -> Partition:
        modes, space, priors = self.modes, self.modes.space, self.priors
        axes = [axis for axis in range(self.dims) if axis != self.pde.time or not modes.time.dims]
        steps = Steps(self.pde.time or 0, modes.time.positions) if modes.time.dims else None

        def positions(params: Tensor) -> Tensor:
            assert self.motion is not None
            return self.motion(params, self.priors.standard(params))

        moved = positions if self.motion else None
        if isinstance(space, BoxCells):
            counts = [count + 1 for count in space.numbers.shape]
            return Partition(axes, space.positions, counts, steps, moved)
        if not isinstance(space, SimplexCells) or not any(
            q.integrals for q in self.quantities.values()
        ):
            return Partition((), space.positions, ())
        case = priors.physical(priors.from_uniform(0.5 + 0 * priors.centre[None]))
        return Triangulation(self.domain, axes, space.positions, space.nets, case, steps, moved)

    @property
    def cells(self) -> Partition:
        return self._cells

    @property
    def may_decline(self) -> bool:
        """Whether the network could take its place."""
        return self.settings.emulator == "auto" and self.domain.has_distances

    @property
    def parts(self) -> Parts:
        return Parts(self.modes, self.coefficients, self.motion)

    @property
    def cases(self) -> int:
        """The number of solved cases that it is made of."""
        coefficients = self.coefficients
        return (
            len(coefficients.cases) if isinstance(coefficients, Projected) else coefficients.cases
        )

    def description(self) -> dict[str, Any]:
        """What its tensors do not say, for JSON."""
        coefficients = self.coefficients
        return {"projected": coefficients.dump()} if isinstance(coefficients, Projected) else {}

    def take_stored(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        """Takes parts of the shapes that were stored."""
        modes = Modes.of(tensors, "modes", self.pde.time)
        kind = Piecewise if "coefficients.unresolved" in tensors else Interpolated
        self.take(
            modes,
            Projected.of(tensors, "coefficients", description["projected"])
            if "projected" in description
            else kind.of(tensors, "coefficients", modes.in_time.shape[1]),
            Motion.of(tensors, "motion") if under(tensors, "motion") else None,
        )
        for number in map(str, range(len(self.quantities))):
            if arrays := under(tensors, f"shortcuts.{number}"):
                self.shortcuts[number] = Shortcut(**arrays)
        if arrays := under(tensors, "bars"):
            of_cases, of_mesh = (restored_map(tensors, f"bars.of_{p}") for p in ("cases", "mesh"))
            self.bars = ErrorBars(of_cases, of_mesh, **arrays)

    def summands(
        self, params: Tensor, with_indicator: bool = True, wants_mesh: bool = True
    ) -> Summands:
        memory = self._memory if len(params) and not is_tracked(params) else []
        if (
            memory
            and memory[0].params.device == params.device
            and (known := memory[0].recall(params))
        ):
            return known
        standard = self.priors.standard(params)
        z = standard if isinstance(self.coefficients, Projected) else self.lifted(params)
        coefficients, indicator = self.coefficients(params, z, with_indicator)
        if not transforming() and indicator.is_cpu and indicator.isinf().any():
            warn(
                "the basis's equations have no solution for some of these parameters; their error bars say so"
            )
        positions = self.motion(params, standard) if self.motion and wants_mesh else None
        summands = Summands(coefficients, indicator, positions)
        is_whole = wants_mesh or not self.motion
        if with_indicator and is_whole and len(params) and not is_tracked(params):
            self._memory = [_Memory(params.clone(), summands)]
        return summands

    @eager
    def jet(self, x: Tensor, params: Tensor, layout: Layout) -> Tensor:
        coefficients, _, positions = self.summands(params, with_indicator=False)
        jet = self.modes.jet(x, coefficients, positions, layout, self.settings.backend)
        return torch.cat([jet[:1] + self.modes.offsets[:, None, None], jet[1:]])

    def at_points(self, x: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The modes are read there once."""
        modes, shape = self.modes, (self.modes.in_time.shape[1], self.modes.in_space.shape[2])
        if (
            self.motion is not None
            or is_tracked(x)
            or len(x) * self.fields * shape[0] * shape[1] > _REMEMBERED
        ):
            return self.mean
        each = torch.eye(shape[0] * shape[1], dtype=x.dtype, device=x.device).unflatten(1, shape)
        jet = modes.jet(x.expand(len(each), -1, -1), each, None, VALUE, self.settings.backend)
        table = jet[0].transpose(0, 1).flatten(1)

        def mean(_: Tensor, params: Tensor) -> Tensor:
            values = self.summands(params, with_indicator=False).coefficients.flatten(1) @ table
            return values.unflatten(1, (self.fields, -1)).mT + modes.offsets

        return mean

    def _shortcut(self, name: str) -> Shortcut | None:
        number = str(list(self.quantities).index(name)) if name in self.quantities else ""
        return getattr(self.shortcuts, number, None)

    def output(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        if (shortcut := self._shortcut(name)) is None:
            return self._integrated(name, x, params)
        is_covered, values = shortcut.covers(params)[:, None], shortcut(params)[:, None]
        if is_exporting():  # a graph cannot choose, and would have to integrate in every case
            values = torch.where(is_covered, values, torch.nan)
        elif transforming():
            values = torch.where(is_covered, values, self._integrated(name, x, params))
        elif len(rows := (~is_covered[:, 0]).nonzero()[:, 0]):
            values = values.index_put((rows,), self._integrated(name, x[rows, :1], params[rows]))
        return values.expand(x.shape[:2])

    def _integrated(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        quantity, known = self.quantities[name], None
        if hasattr(self.modes, "reactions") and set(quantity.integrals) & set(self._reactions):
            values = (
                self.summands(params, with_indicator=False).coefficients[:, 0]
                @ self.modes.reactions.T
            )
            known = dict(zip(self._reactions, (values * self.modes.in_time[0, 0]).T, strict=True))
        return quantity(self.jet, x, params, known=known, cells=self.cells)

    def anomaly(self, x: Tensor, params: Tensor) -> Tensor:
        if self.motion is not None:
            return super().anomaly(x, params)
        centres = self.at_centre(params if self.pde.known else params[:1])
        both = self.summands(torch.cat([params, centres]), with_indicator=False).coefficients
        gaps = both[: len(params)] - both[len(params) :]
        return self.modes.jet(x, gaps, None, VALUE, self.settings.backend)[0].permute(1, 2, 0)

    @property
    def _numbers_per_case(self) -> int:
        size = self.modes.in_time.shape[1] * self.modes.in_space.shape[2]
        return size + len(self.modes.space.positions) * (self.motion is not None)

    @property
    def cost_of_a_case(self) -> float:
        in_tetrahedra = isinstance(self.modes.space, SimplexCells) and self.modes.space.dims == 3
        of_points = _PER_POINT_IN_TETRAHEDRA * self.settings.readings * in_tetrahedra
        return self.coefficients.cost + _PER_NUMBER * self._numbers_per_case + of_points

    @property
    def cost_of_a_read(self) -> float:
        return _PER_POSITION * len(self.modes.space.positions) * (self.motion is not None)

    def is_quick(self, output: str) -> bool:
        return self._shortcut(output) is not None

    def is_quick_in(self, output: str, params: Tensor) -> Tensor:
        if (shortcut := self._shortcut(output)) is None:
            return super().is_quick_in(output, params)
        return shortcut.covers(params.to(self.device)).cpu()

    def features(self, x: Tensor, params: Tensor) -> Tensor:
        """What the error's size depends on: the points, and their distance from the nearest singular one."""
        if not self.ansatz.singular:
            x = x[:1] if x.stride(0) == 0 else x
            return torch.nn.functional.pad(x, (0, 1)).expand(len(params), -1, -1)
        return torch.cat(
            [x, self.domain.evaluate(self.ansatz.singular, x, params).amin(0)[..., None]], 2
        )

    @eager
    def _deviations(self, columns: range, x: Tensor, params: Tensor) -> Tensor:
        """[B, N, len(columns)]: the expected size of the error. The fields come before the outputs."""
        x, params = x.detach(), params.detach()
        summands = self.summands(params, wants_mesh=columns[0] < self.fields)
        z = self.lifted(params)
        if (bars := self.bars) is None:
            return x.new_zeros(*x.shape[:2], len(columns))
        at = self.features(x, params)
        each = [bars(column, at, z, summands.indicator.clamp(max=1e100)) for column in columns]
        widening = self.widening(params, slice(columns.start, columns.stop))
        return torch.stack(each, 2) * summands.norms[:, None, None] * widening

    def field(self, x: Tensor, params: Tensor) -> Gaussian:
        stddev = self._deviations(range(self.fields), x, params) * self.calibration
        return Gaussian(
            self.mean(x, params), stddev, x.new_zeros(*stddev.shape, 0), self.settings.backend
        )

    def output_stddev(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        column = self.fields + list(self.quantities).index(name)
        return self._deviations(range(column, column + 1), x, params)[..., 0]

    @eager
    def evaluate(self, x: Tensor, params: Tensor, outputs: Any = None) -> Prediction:
        if (
            not all(map(self.is_quick, outputs or ()))
            and len(params) * self._numbers_per_case <= _REMEMBERED
            and not is_tracked(params)
        ):
            self.summands(params)
        return super().evaluate(x, params, outputs)

    @property
    def most_ranked(self) -> int:
        return max(_FEWEST_RANKED, int(_RANKING_COST / (self.coefficients.cost + 1)))

    @property
    def is_smooth(self) -> bool:
        return super().is_smooth and not isinstance(self.coefficients, Piecewise)

    @property
    def varied(self) -> list[int]:
        coefficients = self.coefficients
        coefficients = (
            coefficients.pieces[0] if isinstance(coefficients, Piecewise) else coefficients
        )
        if isinstance(coefficients, Interpolated):
            return coefficients.nonlinear.tolist()
        return super().varied

    def own_suspects(self) -> Tensor:
        """The centres of its boxes, if it has any. Those beside a leap are too thin for draws to find."""
        if not isinstance(boxes := self.coefficients, Piecewise):
            return super().own_suspects()
        low, high = (end[boxes.columns] for end in self.priors.searched)
        z = boxes.low.new_zeros(len(boxes.low), len(self.priors)).clamp(
            self.priors.low, self.priors.high
        )
        z[:, boxes.columns] = torch.lerp(
            boxes.low.maximum(low), boxes.high.minimum(high), _OFF_LATTICE
        )
        return self.priors.physical(z[boxes.unresolved == 0]).cpu()

    def doubts_about(self, params: Tensor) -> list[Doubt]:
        doubts = super().doubts_about(params)
        if isinstance(boxes := self.coefficients, Piecewise):
            is_at_leap = boxes.holds(self.priors.standard(params))[:, boxes.unresolved > 0].any(1)
            reason = "the solution leaps with the parameters there, and the model may be on the wrong side"
            doubts += [Doubt(is_at_leap, reason)] * bool(is_at_leap.any())
        return doubts

    def suspicion(self, x: Tensor, params: Tensor) -> Tensor:
        return self.summands(params).indicator.clamp(max=1).square()
