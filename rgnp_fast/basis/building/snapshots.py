"""A solved case with its derivatives by the parameters, and a compressed set of those."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import SolverError
from ...forward.arrays import under
from ...forward.cases.source import Guess
from ...norms import HARDLY_VARIES, UNRESOLVABLE
from ...problem.priors import Priors
from ...solver import Beside, Grid, OnGrid
from ..predicting.cells import cells_of
from ..predicting.modes import Modes
from .roles import Roles
from .spans import extended

# A derivative is a one-sided difference over this much of a standard coordinate.
_STEP = 1e-5
# If the time steps' tolerance is below the second number, it is a central difference over the first.
_CENTRAL_STEP, _CENTRAL_BELOW = 1e-4, 2e-5
# Its error may be this many times that tolerance.
_SLOPE_ACCURACY = 3.0
_MOST_NUMBERS = 1e8  # in one case with all its derivatives
_WORK_PER_PRODUCT = 1e-9  # of compressing a case
# About the distance from a case at which its slopes matter.
SLOPE_WEIGHT = 0.3
# A field's mean is taken off if it is this many times its variation.
_OFFSET_FROM = 3.0
# A field is taken to vary by at least this many times its floor.
_ABOVE_ROUNDING = 1e4


class Snapshot(NamedTuple):
    """One case on the common grid."""

    params: np.ndarray  # [P]
    # [1 + nonlinear, 1 + linear, times, unknowns and then reactions]. Along the first axis are the value
    # and its slopes by the standard coordinates; along the second, the value and its change for a unit of
    # each linear parameter.
    parts: np.ndarray
    known: np.ndarray  # [1 + nonlinear]: False for a slope that was not found
    positions: np.ndarray  # of its mesh
    floors: np.ndarray  # as in `DiscreteSolution`, and then the sizes of the reactions
    work: float


def linear_units(priors: Priors, roles: Roles) -> np.ndarray:
    """How far each linear parameter is moved, to see its effect."""
    return priors.moments()[1][roles.linear].numpy()


def _neighbours_of(
    params: np.ndarray, priors: Priors, roles: Roles, steps: list[float]
) -> np.ndarray:
    """[1 + steps * smooth, 1 + linear, P]: the cases whose differences make a snapshot's parts."""
    cases = np.tile(params, (1 + len(steps) * len(roles.smooth), 1 + len(roles.linear), 1))
    slopes = priors.radius.numpy() * np.where(priors.logarithmic, params, 1)
    for row, (step, i) in enumerate(itertools.product(steps, roles.smooth), 1):
        cases[row, :, i] += step * slopes[i]
    for column, (i, unit) in enumerate(
        zip(roles.linear, linear_units(priors, roles), strict=True), 1
    ):
        cases[:, column, i] += unit
    return cases


def snapshot(
    grid: Grid, priors: Priors, roles: Roles, params: np.ndarray, guess: Guess | None
) -> tuple[Snapshot, OnGrid]:
    """Solves a case with the neighbours that give its derivatives."""
    is_central = grid.step_tolerance < _CENTRAL_BELOW
    steps = [_CENTRAL_STEP, -_CENTRAL_STEP] if is_central else [_STEP]
    cases = _neighbours_of(params, priors, roles, steps)
    count = cases.shape[0] * cases.shape[1]
    if count * len(grid.times) * grid.starts[-1] > _MOST_NUMBERS:
        raise SolverError("one case with its derivatives is too large to hold")
    solved = grid.solve(Beside(cases, _SLOPE_ACCURACY * grid.step_tolerance, _STEP), guess)
    if not solved.is_settled and roles.linear:
        if roles.smooth:  # it may have been only the slopes that did not settle
            return snapshot(grid, priors, roles._replace(smooth=[]), params, guess)
        raise SolverError("its response to a linear parameter could not be found")
    gaps = solved.gaps.reshape(*cases.shape[:2], *solved.states.shape)
    gaps[:, 1:] -= gaps[:, :1]
    ahead, behind = np.split(gaps[1:], 2) if is_central else (gaps[1:], gaps[0])
    parts = np.zeros((1 + len(roles.nonlinear), *gaps.shape[1:]))
    known = np.r_[True, np.isin(roles.nonlinear, roles.smooth)]
    parts[known] = np.concatenate([gaps[:1], (ahead - behind) / np.abs(steps).sum()])
    known[1:] &= solved.is_settled
    parts[0, 0], parts[~known] = solved.states, 0
    return Snapshot(params, parts, known, solved.positions, solved.floors, solved.work), solved


class Snapshots:
    """Solved cases, as small cores between shared modes in time and in space.

    The modes are orthonormal once the unknowns are multiplied by `scales`, so that the norm of a core is
    about the root mean square of the fields over their typical variation.

    Args:
        truncation: the share of each case that may be dropped.
        is_whole: all of the unknowns are held, and not only those of the problem's own fields.
        is_flat: for each of those, whether the solver cannot tell it from a constant.
    """

    def __init__(self, grid: Grid, truncation: float, is_whole: bool, is_flat: np.ndarray) -> None:
        self._is_flat = is_flat
        self.grid, self.truncation, self.is_whole = grid, truncation, is_whole
        self.in_time = np.zeros((0, len(grid.times)))
        self.in_space, self.scales, self.offsets = np.zeros((0, 0)), np.zeros(0), np.zeros(0)
        self._reactions = grid.reactions
        self.cases: list[Snapshot] = []  # each with its core as its `parts`

    def __len__(self) -> int:
        return len(self.cases)

    def _set_scales(self, first: Snapshot) -> None:
        grid, starts, states = self.grid, self.grid.starts, first.parts[0, 0]
        count = len(starts) - 1 if self.is_whole else grid.fields
        size = states.shape[1] if self.is_whole else starts[count]
        size += self._reactions
        self.scales = np.zeros(size)
        self.offsets = np.zeros(size)
        self.in_space = np.zeros((0, size))
        for f, rows in enumerate(map(slice, starts[:count], starts[1:])):
            shares = grid.time_shares[:, None] * grid.shares[rows]
            mean = (shares * states[:, rows]).sum()
            variation = np.sqrt((shares * (states[:, rows] - mean) ** 2).sum())
            floor = _ABOVE_ROUNDING * first.floors[f] if f < grid.fields else 1e-100
            is_flat = variation < HARDLY_VARIES * abs(mean) and (
                f >= grid.fields or self._is_flat[f]
            )
            self.offsets[rows] = mean * (abs(mean) > _OFFSET_FROM * variation and not is_flat)
            self.scales[rows] = np.sqrt(grid.shares[rows]) / max(
                abs(mean) if is_flat else variation, floor
            )
        # An integral or a multiplier. It follows from the fields, so it need only be carried along.
        numbers = slice(starts[count], size - self._reactions)
        self.scales[numbers.stop :] = 1 / np.maximum(first.floors[grid.fields :], 1e-100)
        self.scales[numbers] = 1e-3 / np.maximum(
            np.abs(first.parts[..., numbers]).max((0, 1, 2)), 1.0
        )

    def add(self, case: Snapshot) -> None:
        if not self.cases:
            self._set_scales(case)
        unknowns, forces = np.split(case.parts, [case.parts.shape[3] - self._reactions], 3)
        parts = np.concatenate([unknowns[..., : len(self.scales) - self._reactions], forces], 3)
        parts[0, 0] -= self.offsets
        parts *= np.sqrt(self.grid.time_shares)[:, None] * self.scales
        allowed = self.truncation * np.linalg.norm(parts[0])
        # A flat field's level is most of a case, and its changes may be all that matters.
        if self._is_flat.any():
            of_gaps = np.linalg.norm(parts.reshape(-1, parts[0, 0].size)[1:])
            allowed = min(allowed, self.truncation * of_gaps + UNRESOLVABLE)
        parts[1:] *= SLOPE_WEIGHT
        in_time = parts.swapaxes(2, 3).reshape(-1, parts.shape[2])
        self.in_time = extended(self.in_time, in_time, allowed)
        parts = self.in_time @ parts
        self.in_space = extended(self.in_space, parts.reshape(-1, parts.shape[3]), allowed)
        core = parts @ self.in_space.T
        core[1:] /= SLOPE_WEIGHT
        work = case.work + _WORK_PER_PRODUCT * case.parts.size * len(self.in_time)
        self.cases.append(case._replace(parts=core, work=work))

    def rank(self, share: float) -> int:
        """How many products of a function of time and one of space hold the first case, to this share."""
        sizes = np.linalg.svd(self.cases[0].parts[0, 0], compute_uv=False)
        return int((sizes > share * np.linalg.norm(sizes)).sum())

    def cores(self) -> np.ndarray:
        """[N, 1 + nonlinear, 1 + linear, K, R]"""
        cores = np.zeros(
            (len(self), *self.cases[0].parts.shape[:2], len(self.in_time), len(self.in_space))
        )
        for whole, (_, core, *_) in zip(cores, self.cases, strict=True):
            whole[..., : core.shape[2], : core.shape[3]] = core
        return cores

    def column(self, name: str) -> Tensor:
        """One attribute of every case."""
        return torch.from_numpy(np.array([getattr(case, name) for case in self.cases]))

    def modes(self, in_space: np.ndarray, in_time: np.ndarray) -> Modes:
        """The emulator's modes, for these combinations [unknowns, R] and [times, K] of unknowns."""
        grid = self.grid
        return Modes(
            cells_of(grid.space_cells()),
            cells_of(grid.time_cells()),
            grid.time_axis,
            in_space=grid.at_nodes(in_space),
            in_time=in_time,
            **({"reactions": in_space[-self._reactions :]} if self._reactions else {}),
            offsets=self.offsets[grid.starts[: grid.fields]],
        )

    _SHARED = "in_time", "in_space", "scales", "offsets"

    def tensors(self) -> dict[str, Tensor]:
        """What `restore` needs."""
        tensors = {name: torch.from_numpy(getattr(self, name)) for name in self._SHARED}
        tensors |= {
            f"cases.{name}": self.column(name) for name in Snapshot._fields if name != "parts"
        }
        return tensors | {"cases.parts": torch.from_numpy(self.cores())}

    def restore(self, tensors: Mapping[str, Tensor], prefix: str) -> None:
        for name in self._SHARED:
            setattr(self, name, tensors[f"{prefix}.{name}"].numpy())
        columns = (under(tensors, f"{prefix}.cases")[name].numpy() for name in Snapshot._fields)
        self.cases = [Snapshot(*row) for row in zip(*columns, strict=True)]
