"""Works out an integral that involves no field, so that it can stand wherever a number can."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ..geometry.domain import Domain
from ..symbolic.graph import ONE, ZERO, Expr, apply, ordered, product, substitute, symbols, total
from ..symbolic.jets import Layout
from ..symbolic.variables import PARAMETER, axes_of, depends_on, parameter
from .priors import Prior, Priors, trial_cases
from .quantities import Quantity
from .roughness import Surroundings
from .terms import INTEGRAL, SUM, IntegralTerm, field_terms, integral_terms, varying_axes

# One that moves with the parameters is interpolated over their prior, to this share of its size.
_ACCURACY = 1e-7
_POINTS, _MOST_CASES = (3, 6, 12, 24), 2000  # along each parameter, and in all
_REACH = 1.2  # of the prior's half-width
_MOST_TERMS = 64  # of an integrand that is written out as a sum of products


def _no_fields(x: Tensor, params: Tensor, layout: Layout) -> Tensor:
    raise AssertionError("this integral reads no field")


def _separated(integrand: Expr, axes: Sequence[int]) -> dict[Expr, Expr]:
    """For each function along these axes, its factor in the integrand. The factors do not vary along them."""
    sums: dict[Expr, dict[Expr, Expr]] = {}
    for node in ordered([integrand]):
        of, terms = [sums[arg] for arg in node.args], [(node, ONE)]
        if not set(axes_of(node)) & set(axes) and not depends_on(INTEGRAL, node):
            is_fixed = all(s.value[0] == PARAMETER or axes_of(s) for s in symbols([node]))
            terms = [(ONE, node)] if is_fixed else terms
        elif node.op in ("add", "sub"):
            sign = 1 if node.op == "add" else -1
            terms = [*of[0].items(), *((f, sign * factor) for f, factor in of[1].items())]
        elif node.op == "mul" and len(of[0]) * len(of[1]) <= _MOST_TERMS:
            terms = [(f * g, a * b) for f, a in of[0].items() for g, b in of[1].items()]
        elif node.op == "div" and len(of[1]) == 1:
            ((g, b),) = of[1].items()
            terms = [(f / g, a / b) for f, a in of[0].items()]
        elif node.op == "gate" and not depends_on(PARAMETER, node.args[0]):
            terms = [(apply("gate", node.args[0], f), a) for f, a in of[1].items()]
        sums[node] = {}
        for function, factor in terms:
            sums[node][function] = sums[node].get(function, ZERO) + factor
    return sums[integrand]


class KnownIntegrals:
    """Those of one problem."""

    def __init__(self, domain: Domain, priors: Sequence[Prior]) -> None:
        self.domain, self.priors = domain, Priors(priors)
        self._around = Surroundings(domain, [], [], trial_cases(priors))
        self._found: dict[IntegralTerm, Expr | None] = {}

    def _values(self, term: IntegralTerm, standard: np.ndarray) -> np.ndarray:
        """For cases [K, P] in standard coordinates."""
        params = self.priors.physical(torch.from_numpy(standard))
        x = params.new_full((len(params), 1, self.domain.dims), 0.5)
        with torch.no_grad():
            return Quantity(term.symbol, self._around)(_no_fields, x, params)[:, 0].numpy()

    def _interpolated(self, term: IntegralTerm) -> Expr | None:
        """A polynomial in the parameters that move it. None if there are too many, or it is not smooth in them."""
        integral, domain = term.integral, self.domain
        roots = [integral.integrand, *domain.boundaries.values()]
        roots += [integral.within.indicator] if integral.within else []
        used = {s.value[1] for s in symbols(roots) if s.value[0] == PARAMETER}
        moving = sorted({*used, *domain.moving})
        low, high = (end.numpy() for end in self.priors.searched)
        middle, half = (low + high) / 2, (high - low) / 2
        if not moving:
            return ZERO + float(self._values(term, middle[None])[0])
        for count in (n for n in _POINTS if n ** len(moving) <= _MOST_CASES):
            nodes = chebyshev.chebpts1(count)
            cases = np.tile(middle, (count ** len(moving), 1))
            cases[:, moving] += half[moving] * list(itertools.product(nodes, repeat=len(moving)))
            weights = self._values(term, cases).reshape([count] * len(moving))
            for _ in moving:
                weights = np.tensordot(
                    weights, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), (0, 1)
                )
            kept = np.argwhere(np.abs(weights) > _ACCURACY * np.abs(weights).max())
            if np.isfinite(weights).all() and kept.max(initial=0) < max(count - 2, 1):
                series = [self._chebyshev(i, middle[i], half[i], count) for i in moving]
                # Far beyond the prior a curve would be wrong in silence, so there it is NaN.
                fences = [
                    apply("sqrt", _REACH**2 - t[1] * t[1])
                    for t in series
                    if kept.max(initial=0) > 1
                ]
                return 1e-300 * total(fences) + total(
                    float(weights[*row]) * product(t[k] for t, k in zip(series, row, strict=True))
                    for row in kept
                )
        return None

    def _chebyshev(self, number: int, middle: float, half: float, count: int) -> list[Expr]:
        series = [ONE, (self.priors.each[number].standard(parameter(number)) - middle) / half]
        while len(series) < count:
            series.append(2 * series[1] * series[-1] - series[-2])
        return series

    def _worked_out(self, term: IntegralTerm) -> Expr | None:
        integral, parts = term.integral, []
        integrand = self.substituted(integral.integrand)
        if integral.kind != SUM or field_terms(integrand) or integral_terms(integrand):
            return None
        if set(self.domain.shaped_axes) - set(integral.axes):
            return None  # its extent varies with the other coordinates
        for function, factor in _separated(integrand, integral.axes).items():
            part = term._replace(integral=replace(integral, integrand=function))
            is_number = not varying_axes(part.symbol, self.domain.dims)
            if not is_number or (value := self._interpolated(part)) is None:
                return None
            parts.append(factor * value)
        return total(parts)

    def substituted(self, expression: Expr) -> Expr:
        """An expression with those of its integrals that can be worked out in place."""
        for term in integral_terms(expression):
            if term not in self._found:
                self._found[term] = self._worked_out(term)
        known = {term.symbol: value for term, value in self._found.items() if value is not None}
        return substitute([expression], known)[0] if known else expression
