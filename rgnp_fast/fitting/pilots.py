"""Chooses a basis's mesh and times, by solving a few cases with an estimate of their error."""

import itertools
from collections.abc import Mapping
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basis.arrays import under
from ..errors import SolverError
from ..progress import solve_progress
from ..reduction.grid import common_times
from ..reduction.roles import Roles
from ..solver.adaptive import Discretisation, Request, Solver
from ..solver.case import Case
from ..solver.meshing import mesh_arrays, resolving_data, restored_mesh
from ..solver.morphing import Morphing
from .cases import Cases, CaseStream
from .search import at_switches

MESH_SHARE = 0.4  # of the error that is aimed for
_MOST_SHARE = 0.75  # if it can be made no finer
# At the prior's centre, and at its corners, which hold little of it; and the same in a solid, where a finer
# mesh costs far more than further cases do.
_SHARES = (MESH_SHARE, 0.6), (0.55, 0.7)
_FAIRER = (
    4.0  # times the work that is fair for a case, in a solid, where even a coarse mesh uses that up
)
_POINTS = 2048
_AT_SWITCHES = 3  # cases, at most
_OFF_CENTRE = 0.06  # in quantiles; at the very centre a field may vanish by symmetry
_PROBED, _ORDER = (
    1e-4,
    3,
)  # an error whose cost is tried; and the power of the work by which errors fall
_DEAR = 2.5  # the work of the first case, from which no corner is tried unless the shape moves


class Aim(NamedTuple):
    """The relative error that a basis is built for, and the work that it may take; see `solver.budget`."""

    wanted: float
    fair_work: float  # beyond this it stops short of that,
    needed: float  # once it is within this;
    most_work: float  # and this is the most that even that may take
    may_decline: bool  # if it would take more, there is another emulator to turn to


class Pilots(NamedTuple):
    """A mesh for the first case's shape and intervals of time, with the cases that chose them."""

    at: Discretisation
    times: np.ndarray
    cases: Cases  # at one degree more, so they show the mesh's error
    goal: float  # the error that it was fine enough for
    slowness: float  # see `ErrorEstimate.slowness`

    def start(self, solver: Solver, params: np.ndarray) -> Discretisation:
        """Its form for any case."""
        morphing = Morphing(solver.geometry, Case(solver.pde, self.cases.params[0].numpy()))
        return self.at._replace(mesh=morphing.to(self.at.mesh, Case(solver.pde, params)))

    def tensors(self) -> dict[str, Tensor]:
        """What `restore` needs."""
        numbers = np.array([self.at.step_tolerance, self.at.degree, self.goal, self.slowness])
        arrays = {f"mesh.{name}": array for name, array in mesh_arrays(self.at.mesh).items()}
        arrays |= {"numbers": numbers, "times": self.times}
        found = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return found | {f"cases.{f.name}": getattr(self.cases, f.name) for f in fields(Cases)}

    @classmethod
    def restore(cls, solver: Solver, tensors: Mapping[str, Tensor], prefix: str) -> "Pilots":
        cases = Cases(**under(tensors, f"{prefix}.cases"))
        arrays = {name: t.numpy() for name, t in under(tensors, f"{prefix}.mesh").items()}
        mesh = restored_mesh(solver.geometry, Case(solver.pde, cases.params[0].numpy()), arrays)
        steps, degree, goal, slowness = tensors[f"{prefix}.numbers"].tolist()
        at = Discretisation(mesh, steps, int(degree))
        return cls(at, tensors[f"{prefix}.times"].numpy(), cases, goal, slowness)


def _first(draws: CaseStream, roles: Roles) -> Tensor:
    """Near the prior's centre. Functions and linear parameters are drawn, lest the solution be zero."""
    priors = draws.priors
    u = 0.5 + _OFF_CENTRE * torch.arange(1, 1 + len(priors), dtype=torch.float64).cos()
    u[roles.linear] += 0.25
    return torch.where(
        priors.is_term, draws.parameters(1)[0], priors.physical(priors.from_uniform(u))
    )


def some_corners(draws: CaseStream, roles: Roles, first: Tensor) -> Tensor:
    """Up to four corners of the prior of the nonlinear parameters, with the others drawn."""
    count = len(roles.nonlinear)
    signs = [
        [pair[i % 2] for i in range(count)] for pair in itertools.product((False, True), repeat=2)
    ]
    corners = (
        torch.tensor(signs, dtype=torch.bool).unique(dim=0) if count else torch.zeros(1, 0).bool()
    )
    is_high = torch.zeros(len(corners), len(first), dtype=torch.bool)
    is_high[:, roles.nonlinear] = corners
    found = draws.at_ends(is_high)
    found[:, roles.linear] = draws.parameters(len(found))[:, roles.linear]
    return found[: len(found) * bool(len(first))]


def cases_expected(roles: Roles) -> float:
    """A rough guess at how many a basis will need, by which the work is shared out."""
    return 8.0 if roles.is_projected else min(2 * 3.5 ** len(roles.over), 200.0)


def affordable(draws: CaseStream, roles: Roles, aim: Aim) -> Aim:
    """Loosens what is only wanted, if a first solve through time shows that its steps would be dear."""
    solver, first = draws.solver, _first(draws, roles)
    if solver.form.time is None or aim.wanted >= (probed := min(_PROBED, aim.needed)):
        return aim
    allowed, pde = aim.fair_work / cases_expected(roles), solver.pde
    request = Request(
        solver.columns([*pde.fields, *pde.outputs]),
        MESH_SHARE * probed,
        most_work=aim.most_work / 2,
        is_strict=False,
        enough=1.0,
        fair_work=allowed,
    )
    work = solver.solve(first.numpy(), draws.points(first[None], _POINTS)[0].numpy(), request)[
        0
    ].work
    return aim._replace(wanted=max(aim.wanted, probed * min(2 * work / allowed, 1) ** _ORDER))


def fly_pilots(
    draws: CaseStream,
    roles: Roles,
    aim: Aim,
    earlier: Pilots | None = None,
    hard: Tensor | None = None,
) -> Pilots:
    """Refines one mesh until it serves the prior's centre and some of its corners.

    Args:
        earlier: those of a looser aim, to go on from.
        hard: [K, P], further cases that it must serve.
    """
    solver, pde = draws.solver, draws.model.pde
    first = _first(draws, roles) if earlier is None else earlier.cases.params[0]
    reference = Case(pde, first.numpy())
    morphing, goal = Morphing(solver.geometry, reference), aim.wanted
    at = earlier and earlier.at._replace(
        step_tolerance=min(earlier.at.step_tolerance, MESH_SHARE * goal / 2)
    )
    switches = at_switches(draws, roles.lifting, first[None], _AT_SWITCHES)
    hard = switches if hard is None else torch.cat([hard, switches])
    waiting = [first, *hard, *some_corners(draws, roles, first)]
    found, histories, slowness = list[Cases](), [], list[float]()
    for number, params in enumerate(waiting):
        # Corners show whether one mesh can follow a cut, whatever they cost.
        is_needed = number <= len(hard) or (roles.moving and pde.domain.mesh is None)
        # A flow needs a finer mesh where it is faster, and may have no steady state there.
        is_needed = is_needed or (pde.is_solid and solver.may_branch)
        if not is_needed and found[0].work > _DEAR:
            break
        share, case = _SHARES[pde.is_solid][number > 0], Case(pde, params.numpy())
        request = Request(
            solver.columns([*pde.fields, *pde.outputs]),
            share * goal,
            most_work=aim.most_work / min(2.0, cases_expected(roles) / 2),
            is_strict=False,
            enough=share * aim.needed,
            fair_work=aim.fair_work / cases_expected(roles) * (_FAIRER if pde.is_solid else 1),
            is_for_coarser=True,
        )
        x, title = draws.points(params[None], _POINTS), f"choosing a mesh, case {number + 1}"
        watch = solve_progress(title) if draws.show else None
        start = at and at._replace(mesh=morphing.to(at.mesh, case))
        try:
            solved, at = solver.solve(
                case.params, x[0].numpy(), request._replace(watch=watch), start
            )
        except SolverError as error:
            raise type(error)(
                f"{error} (for {case.describe()})" if len(params) else error
            ) from None
        if aim.may_decline and solved.errors.max() > 2 * share * aim.needed:
            raise SolverError(
                f"the solver reached only {solved.errors.max():.1e} within its budget"
            )
        at, reached = at._replace(mesh=morphing.back(at.mesh, case)), solved.errors.max()
        # If the mesh has taken more than its share, the cases must still leave room for what is needed.
        goal = max(goal, min(reached / share, max(aim.needed, reached / _MOST_SHARE)))
        found.append(Cases.of(pde.domain, x, params[None], [solved]))
        histories.append(solved.times)
        slowness.append(solved.slowness)
    assert at is not None
    jumps = resolving_data(at.mesh, solver.geometry, reference)[1]
    times = np.zeros(0) if solver.form.time is None else common_times(histories, jumps)
    return Pilots(at, times, sum(found[1:], found[0]), goal, float(np.mean(slowness)))
