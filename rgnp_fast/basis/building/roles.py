"""Sorts a problem's parameters by how its solution depends on them."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...geometry.boundary import Part
from ...problem.conditions import Kind
from ...problem.lifting import Lifting, lifting_of, rough_parts
from ...problem.pde import PDE
from ...problem.prior_search import PriorSearch, stated_by
from ...problem.reactions import reactions_of
from ...problem.terms import INTEGRAL, FieldTerm, with_integrands
from ...solver import Solver
from ...symbolic.calculus import expand
from ...symbolic.graph import Expr, ordered, substitute, symbol, symbols
from ...symbolic.switches import JUMPS, KINKS, level_of, switches
from ...symbolic.variables import FIELD, PARAMETER, depends_on

# With fewer nonlinear parameters than this, interpolation needs few enough cases.
_FEWEST_TO_PROJECT = 4
# The same where there are features, along which the solution is mostly near linear.
_FEWEST_TO_PROJECT_FEATURES = 7
_SWITCHING = (*JUMPS, *KINKS, "tanh", "sigmoid", "softplus", "erf", "erfc", "atan", "exp", "lookup")


class Roles(NamedTuple):
    """How a solution depends on each parameter. The lists hold the parameters' numbers.

    Attributes:
        linear: the solution is affine in these, jointly.
        smooth: those of the nonlinear ones that move no jump, and so give derivatives.
        moving: those that move the shape or an interface.
        is_projected: the coefficients come from the equations. No parameter then counts as linear.
        over: the coordinates of the `lifting` that are interpolated over: the nonlinear parameters that do not
            stand only inside its features, and then those features.
        may_leap: the equations switch with a field, so the solution may jump with the parameters.
    """

    linear: list[int]
    nonlinear: list[int]
    smooth: list[int]
    moving: list[int]
    is_projected: bool
    lifting: Lifting
    over: list[int]
    may_leap: bool


def _degree(roots: Sequence[Expr], linear: Collection[int]) -> float:
    """The degree of expressions as polynomials in the fields and these parameters; infinite if they are none."""
    degrees: dict[Expr, float] = {}
    for node in ordered(roots):
        of = [degrees[arg] for arg in node.args]
        if node.op == "symbol":
            kind, index = node.value[:2]
            degrees[node] = kind in (FIELD, INTEGRAL) or (kind == PARAMETER and index in linear)
        elif node.op in ("add", "sub", "along", "mul"):
            degrees[node] = sum(of) if node.op == "mul" else max(of)
        else:
            # The operands in which an operation is linear; the rest must be constants.
            dims = len(node.value.orders) if node.op == "series" else 0
            carried = {"div": slice(1), "gate": slice(1, 2), "series": slice(dims, None)}
            carriers = of[carried.get(node.op, slice(0))]
            degrees[node] = (
                max(carriers, default=0) if sum(of) == sum(carriers) < math.inf else math.inf
            )
    return max((degrees[root] for root in roots), default=0)


def _parameters_in(roots: Sequence[Expr]) -> set[int]:
    return {s.value[1] for s in symbols(roots) if s.value[0] == PARAMETER}


def _stated(pde: PDE) -> list[Expr]:
    residuals = [c.residual for c in pde.conditions if c.kind != Kind.INTERFACE]
    residuals += [FieldTerm(c.field).symbol / c.resistance for c in pde.contacts]
    return [*pde.written, *with_integrands(*residuals)]


def _switches_with_a_field(roots: Sequence[Expr]) -> bool:
    return any(n.op in _SWITCHING and depends_on(FIELD, n) for n in ordered(roots))


def roles_of(solver: Solver, search: PriorSearch) -> Roles:
    """`search` is that of the solution."""
    pde, moving, roots = solver.pde, solver.moving, _stated(solver.pde)
    parts = [c.place.region.indicator for c in pde.conditions if isinstance(c.place, Part)]
    jumps = [n for n in switches(*roots, *parts) if n.op in (*JUMPS, "delta")]
    levels = [expand(level_of(node)) for node in jumps]
    rough = _parameters_in([*levels, *search.rough]) | set(moving)
    every, linear = range(len(pde.priors)), list[int]()
    for names in pde.declared(pde.parameters):  # a function's terms go together
        group = [i for i, name in enumerate(pde.parameters) if name.partition("[")[0] == names]
        if not rough & set(group) and _degree(roots, {*linear, *group}) <= 1:
            linear += group
    terms = [i for i in every if pde.priors[i].is_term]
    features = rough_parts(search, stated := stated_by(pde), [*linear, *terms])
    lifted = _parameters_in(features)
    marks: dict[Expr, Expr | float] = {
        part: symbol("feature", k) for k, part in enumerate(features)
    }
    hidden = lifted - _parameters_in(substitute(stated, marks)) - set(moving)
    over = [i for i in every if i not in linear and i not in hidden]
    over += range(len(every), len(every) + len(features))
    is_projected = len(over) >= (_FEWEST_TO_PROJECT_FEATURES if features else _FEWEST_TO_PROJECT)
    is_projected &= solver.is_steady and not moving
    linear = [] if is_projected else linear
    nonlinear = [i for i in every if i not in linear]
    smooth = [i for i in nonlinear if i not in rough | lifted]
    lifting, may_leap = lifting_of(search, features), _switches_with_a_field(roots)
    return Roles(linear, nonlinear, smooth, moving, is_projected, lifting, over, may_leap)


def interpolates_reactions(pde: PDE, roles: Roles) -> bool:
    """Whether a basis can carry the forces and fluxes along with the fields. If not, it takes them from slopes."""
    integrands = [term.integral.integrand for term in reactions_of(pde)]
    return not roles.is_projected and _degree(integrands, roles.linear) <= (
        1 if roles.linear else math.inf
    )
