"""A solved case with its derivatives by the parameters, and a compressed set of those."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basis.arrays import under
from ..basis.modes import Modes
from ..errors import SolverError
from ..norms import HARDLY_VARIES, UNRESOLVABLE
from ..problem.priors import Priors
from ..solver.adaptive import Discretisation, Solver
from ..solver.budget import Budget
from ..solver.case import Case
from ..solver.neighbours import Neighbours
from ..solver.positions import positions_of
from ..solver.solution import DiscreteSolution, Guess
from .grid import Grid
from .roles import Roles
from .spans import extended

# Of a standard coordinate, for a derivative: one-sided; and central, which an accurate solution needs.
_STEP, _CENTRAL_STEP, _CENTRAL_BELOW = 1e-5, 1e-4, 2e-5
_SLOPE_ACCURACY = 3.0  # times the tolerance of the steps
_MOST_NUMBERS = 1e8  # in one case with all its derivatives
_WORK_PER_PRODUCT = 1e-9  # of compressing a case; see `solver.budget`
SLOPE_WEIGHT = 0.3  # about the distance from a case at which its slopes matter
_OFFSET_FROM = 3.0  # a field's mean is taken off if it is this many times its variation
_ABOVE_ROUNDING = 1e4  # times a field's floor: the least that it is taken to vary by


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
    found = np.tile(params, (1 + len(steps) * len(roles.smooth), 1 + len(roles.linear), 1))
    slopes = priors.radius.numpy() * np.where(priors.logarithmic, params, 1)
    for row, (step, i) in enumerate(itertools.product(steps, roles.smooth), 1):
        found[row, :, i] += step * slopes[i]
    for column, (i, unit) in enumerate(
        zip(roles.linear, linear_units(priors, roles), strict=True), 1
    ):
        found[:, column, i] += unit
    return found


def snapshot(
    solver: Solver,
    roles: Roles,
    grid: Grid,
    case: Case,
    at: Discretisation,
    x: np.ndarray,
    guess: Guess | None,
) -> tuple[Snapshot, DiscreteSolution]:
    """Solves a case on its form of the common mesh. See `Solver.on_mesh`."""
    is_central = at.step_tolerance < _CENTRAL_BELOW
    steps = [_CENTRAL_STEP, -_CENTRAL_STEP] if is_central else [_STEP]
    budget, cases = Budget(), _neighbours_of(case.params, Priors(solver.pde.priors), roles, steps)
    count = cases.shape[0] * cases.shape[1]
    if count * len(grid.times) * grid.unknowns.size > _MOST_NUMBERS:
        raise SolverError("one case with its derivatives is too large to hold")
    # The slope of a linear response is a tiny difference of two whole ones.
    is_mixed = case.time is None and roles.linear and roles.smooth
    accuracy = _SLOPE_ACCURACY * at.step_tolerance * (_STEP if is_mixed else 1)
    others = Neighbours(case, cases.reshape(count, -1), accuracy, budget) if count > 1 else None
    solution = solver.on_mesh(case, at, x, budget, others, guess)
    states, forces = solution.states_at(grid.times), solution.reactions.values
    if len(forces):
        states = np.c_[states, forces[:, :1].T]
    parts = np.zeros((1 + len(roles.nonlinear), cases.shape[1], *states.shape))
    known = np.r_[True, np.isin(roles.nonlinear, roles.smooth)]
    if others is not None:
        if not others.is_settled and roles.linear:
            if roles.smooth:  # it may have been only the slopes that did not settle
                return snapshot(solver, roles._replace(smooth=[]), grid, case, at, x, guess)
            raise SolverError("its response to a linear parameter could not be found")
        gaps = np.moveaxis(solution.states_at(grid.times, others.history), 2, 0)
        if len(forces):
            gaps = np.concatenate([gaps, (forces - forces[:, :1]).T[:, None]], 2)
        gaps = gaps.reshape(*cases.shape[:2], *states.shape)
        gaps[:, 1:] -= gaps[:, :1]
        ahead, behind = np.split(gaps[1:], 2) if is_central else (gaps[1:], gaps[0])
        parts[known] = np.concatenate([gaps[:1], (ahead - behind) / np.abs(steps).sum()])
        known[1:] &= others.is_settled
    parts[0, 0], parts[~known] = states, 0
    sizes = np.r_[solution.floors, solution.reactions.sizes]
    found = Snapshot(case.params, parts, known, positions_of(at.mesh), sizes, budget.work)
    return found, solution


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
        self._reactions = len(grid.unknowns.form.reactions)
        self.cases: list[Snapshot] = []  # each with its core as its `parts`

    def __len__(self) -> int:
        return len(self.cases)

    def _set_scales(self, first: Snapshot) -> None:
        grid, unknowns, states = self.grid, self.grid.unknowns, first.parts[0, 0]
        count = len(unknowns.degrees) if self.is_whole else grid.fields
        size = states.shape[1] if self.is_whole else unknowns.starts[count]
        size += self._reactions
        self.scales, self.offsets, self.in_space = (
            np.zeros(size),
            np.zeros(size),
            np.zeros((0, size)),
        )
        for f, rows in enumerate(map(unknowns.of_field, range(count))):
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
        numbers = slice(unknowns.starts[count], size - self._reactions)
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
        if (
            self._is_flat.any()
        ):  # its level is then most of a case, and its changes may be all that matters
            allowed = min(
                allowed,
                self.truncation * np.linalg.norm(parts.reshape(-1, parts[0, 0].size)[1:])
                + UNRESOLVABLE,
            )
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
        found = np.zeros(
            (len(self), *self.cases[0].parts.shape[:2], len(self.in_time), len(self.in_space))
        )
        for whole, (_, core, *_) in zip(found, self.cases, strict=True):
            whole[..., : core.shape[2], : core.shape[3]] = core
        return found

    def column(self, name: str) -> Tensor:
        """One attribute of every case."""
        return torch.from_numpy(np.array([getattr(case, name) for case in self.cases]))

    def modes(self, in_space: np.ndarray, in_time: np.ndarray) -> Modes:
        """The emulator's modes, for these combinations [unknowns, R] and [times, K] of unknowns."""
        grid = self.grid
        return Modes(
            grid.space_cells(),
            grid.time_cells(),
            grid.unknowns.form.time,
            in_space=grid.at_nodes(in_space),
            in_time=in_time,
            **({"reactions": in_space[-self._reactions :]} if self._reactions else {}),
            offsets=self.offsets[grid.unknowns.starts[: grid.fields]],
        )

    _SHARED = "in_time", "in_space", "scales", "offsets"

    def tensors(self) -> dict[str, Tensor]:
        """What `restore` needs."""
        found = {name: torch.from_numpy(getattr(self, name)) for name in self._SHARED}
        found |= {
            f"cases.{name}": self.column(name) for name in Snapshot._fields if name != "parts"
        }
        return found | {"cases.parts": torch.from_numpy(self.cores())}

    def restore(self, tensors: Mapping[str, Tensor], prefix: str) -> None:
        for name in self._SHARED:
            setattr(self, name, tensors[f"{prefix}.{name}"].numpy())
        columns = (under(tensors, f"{prefix}.cases")[name].numpy() for name in Snapshot._fields)
        self.cases = [Snapshot(*row) for row in zip(*columns, strict=True)]
