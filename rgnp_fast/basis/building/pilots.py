"""Chooses a basis's mesh and times, by solving a few pilot cases with an estimate of their error."""

import itertools
from collections.abc import Mapping
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import SolverError
from ...forward.arrays import under
from ...forward.cases.cases import Cases
from ...forward.cases.search import at_switches
from ...forward.cases.source import Request
from ...forward.cases.stream import CaseStream
from ...forward.effort import MESH_SHARES, Aim
from ...solver import SharedMesh, Solver
from .roles import Roles

_POINTS = 2048
# At most this many pilots are at the problem's switches.
_AT_SWITCHES = 3
# The first is this far from the prior's centre, in quantiles, since there a field may vanish by symmetry.
_OFF_CENTRE = 0.06
# A first solve through time is made to this error. Errors are taken to fall as this power of the work.
_PROBED, _ORDER = 1e-4, 3
# A mesh whose error is above this share of the pass mark has no room to spare for a harder case.
_NO_ROOM = 0.25


class Pilots(NamedTuple):
    """A mesh, with the cases that chose it.

    Attributes:
        cases: at one degree more, so that they show the mesh's error. The first has its shape.
        aim: as those cases have left it.
        goal: the error that the mesh is fine enough for.
        underestimate: the mesh's error, over its gap from those cases.
    """

    mesh: SharedMesh
    cases: Cases
    aim: Aim
    goal: float
    underestimate: float

    @property
    def first(self) -> Tensor:
        """[1, P]"""
        return self.cases.params[:1]

    @property
    def error(self) -> float:
        """The mesh's, over the prior."""
        return self.cases.errors.amax(1).square().mean().sqrt().item()

    def tensors(self) -> dict[str, Tensor]:
        """What `restore` needs."""
        arrays = self.mesh.arrays()
        arrays["numbers"] = np.r_[arrays["numbers"], self.goal, self.underestimate]
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return tensors | {f"cases.{f.name}": getattr(self.cases, f.name) for f in fields(Cases)}

    @classmethod
    def restore(cls, solver: Solver, aim: Aim, tensors: Mapping[str, Tensor]) -> "Pilots":
        cases = Cases(**under(tensors, "pilots.cases"))
        arrays = {n.removeprefix("pilots."): t.numpy() for n, t in tensors.items()}
        mesh = SharedMesh(solver, cases.params[0].numpy()).restore(arrays)
        effort, error = aim.for_pilot(aim.wanted, 1, True), cases.errors.max().item()
        aim = aim.after_pilot(solver.cost, error, cases.work.max().item(), effort)
        return cls(mesh, cases, aim, *arrays["numbers"][2:].tolist())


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
    cases = draws.at_ends(is_high)
    cases[:, roles.linear] = draws.parameters(len(cases))[:, roles.linear]
    return cases[: len(cases) * bool(len(first))]


def _cases_expected(roles: Roles) -> float:
    """A rough guess at how many a basis will need, by which the work is shared out."""
    return 8.0 if roles.is_projected else min(2 * 3.5 ** len(roles.over), 200.0)


def affordable(draws: CaseStream, roles: Roles, aim: Aim) -> Aim:
    """Loosens what is only wanted, if a first solve through time shows that its steps would be too many."""
    pde, first = draws.model.pde, _first(draws, roles)
    if not pde.is_initial_value or aim.wanted >= (probed := min(_PROBED, aim.needed)):
        return aim
    effort = aim.for_pilot(probed, _cases_expected(roles), False)._replace(enough=1.0)
    batch = draws.source.batch(Request([*pde.fields, *pde.outputs]), effort)
    work = batch.solve(first.numpy(), draws.points(first[None], _POINTS)[0].numpy()).work
    return aim._replace(
        wanted=max(aim.wanted, probed * min(2 * work / effort.fair_work, 1) ** _ORDER)
    )


class MeshChoice:
    """Refines one mesh until it serves each of some cases."""

    def __init__(
        self, draws: CaseStream, roles: Roles, mesh: SharedMesh, aim: Aim, goal: float
    ) -> None:
        self.draws, self.roles, self.mesh, self.aim, self.goal = draws, roles, mesh, aim, goal
        self.cases, self.underestimates = list[Cases](), list[float]()

    @classmethod
    def new(cls, draws: CaseStream, roles: Roles, solver: Solver, aim: Aim) -> "MeshChoice":
        return cls(draws, roles, SharedMesh(solver, _first(draws, roles).numpy()), aim, aim.wanted)

    @classmethod
    def finer(cls, draws: CaseStream, roles: Roles, earlier: Pilots, aim: Aim) -> "MeshChoice":
        """It goes on from the mesh of a looser aim."""
        mesh = earlier.mesh.with_shorter_steps(MESH_SHARES[0] * aim.wanted / 2)
        return cls(draws, roles, mesh, aim, aim.wanted)

    @classmethod
    def further(cls, draws: CaseStream, roles: Roles, earlier: Pilots, aim: Aim) -> "MeshChoice":
        """It adds to the earlier pilots, for the same goal."""
        choice = cls(draws, roles, earlier.mesh, aim, earlier.goal)
        choice.cases, choice.underestimates = [earlier.cases], [earlier.underestimate]
        return choice

    def serve(self, cases: Tensor) -> Pilots:
        """Refines the mesh for each of these cases [K, P]."""
        pde, cost = self.draws.model.pde, self.draws.source.cost
        for params in cases:
            is_corner, x = bool(self.cases), self.draws.points(params[None], _POINTS)
            watch = self.draws.watch(f"choosing a mesh, case {len(self.cases) + 1}")
            request = Request([*pde.fields, *pde.outputs], watch=watch)
            effort = self.aim.for_pilot(self.goal, _cases_expected(self.roles), is_corner)
            self.mesh, solved, factor = self.mesh.refined_for(
                params.numpy(), x[0].numpy(), request, effort
            )
            if (error := solved.errors.max()) > self.aim.pass_mark and self.aim.may_decline:
                raise SolverError(f"the solver reached only {error:.1e} within its budget")
            self.aim = self.aim.after_pilot(cost, error, solved.work, effort)
            self.goal = self.aim.goal_on_mesh(self.goal, error, is_corner)
            self.cases.append(Cases.of(pde.domain, x, params[None], [solved]))
            self.underestimates.append(factor)
        every = sum(self.cases[1:], self.cases[0])
        return Pilots(self.mesh, every, self.aim, self.goal, float(np.mean(self.underestimates)))

    def serve_prior(self, hard: Tensor | None = None) -> Pilots:
        """For the prior's centre, any `hard` cases [K, P] and those at switches; and for its corners if need be."""
        draws, first = self.draws, torch.from_numpy(self.mesh.reference)[None]
        switches = at_switches(draws, self.roles.lifting, first, _AT_SWITCHES)
        corners = some_corners(draws, self.roles, first[0])
        pilots = self.serve(torch.cat([first, first[:0] if hard is None else hard, switches]))
        # A flow needs a finer mesh where it is faster.
        is_at_risk = draws.source.may_branch and pilots.error > _NO_ROOM * self.aim.pass_mark
        is_affordable = self.aim.affords_corners(pilots.cases.work[0].item())
        return self.serve(corners) if self.mesh.may_fold or is_at_risk or is_affordable else pilots
