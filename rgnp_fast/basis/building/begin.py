"""Begins the build of a basis, or takes up one that was stored."""

import math
from collections.abc import Mapping

from torch import Tensor

from ...forward.cases.stream import CaseStream
from ...forward.effort import Aim
from ...ranks import Ranks
from ...solver import Solver
from ..basis import Basis
from .greedy import Greedy
from .pilots import MeshChoice, Pilots, affordable
from .roles import Roles, interpolates_reactions, roles_of

# With no target, a basis aims for about what the network reaches at its best.
_WANTED = 3e-6
# Through time, each nonlinear parameter after the first loosens that by this factor, but to no more than this.
_LOOSER, _LOOSEST = 30.0, 3e-4


def _wanted(basis: Basis, roles: Roles, solver: Solver) -> float:
    """The error to aim for with no target. A finer mesh than can be used makes every case cost more."""
    is_marched = basis.pde.time is not None and basis.dims > 1
    wanted = _WANTED * _LOOSER ** (is_marched * max(len(roles.nonlinear) - 1, 0))
    return _LOOSEST if roles.is_projected else max(min(wanted, _LOOSEST), solver.least_error)


def begin(
    basis: Basis, purpose: str, stored: Mapping[str, Tensor] | None, ranks: Ranks, show: bool
) -> Greedy:
    """Chooses the mesh, unless `stored` has one that is fine enough. `purpose` names the stream of cases."""
    solver, target = Solver(basis.pde, basis.engine), basis.settings.target
    draws = CaseStream(basis, solver, basis.settings.seed, purpose, ranks, show)
    roles = roles_of(solver, basis.searches.of_solution)
    if len(basis.lifting.features) != len(roles.lifting.features):
        stored = None  # it was begun without them
    basis.lifting, basis.reach = roles.lifting, None
    if not interpolates_reactions(basis.pde, roles):
        solver.leave_out_reactions()
    aim = Aim.of(basis, _wanted(basis, roles, solver), basis.may_decline)
    aim = affordable(draws, roles, aim) if target is None else aim
    if not stored:
        return Greedy(basis, draws, roles, MeshChoice.new(draws, roles, solver, aim).serve_prior())
    greedy = Greedy(basis, draws, roles, Pilots.restore(solver, aim, stored))
    greedy.restore(stored)
    if greedy.pilots.goal > (target or math.inf):
        greedy.move_to(MeshChoice.finer(draws, roles, greedy.pilots, aim).serve_prior())
    return greedy
