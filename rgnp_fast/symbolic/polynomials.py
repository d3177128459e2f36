"""Expressions multiplied out, so that two can be compared exactly."""

import math
from collections import defaultdict
from collections.abc import Sequence

from .graph import Expr, ordered

_MOST_TERMS = 64  # a product with more is left as it is

Monomial = tuple[int, ...]  # the sorted identities of its factors; a negative one divides
Polynomial = dict[Monomial, float]


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    product: Polynomial = defaultdict(float)
    for first, p in a.items():
        for second, q in b.items():
            product[tuple(sorted(first + second))] += p * q
    return product


def _multiplied_out(root: Expr) -> Polynomial:
    polynomials: dict[Expr, Polynomial] = {}
    for node in ordered([root]):
        args = [polynomials[arg] for arg in node.args]
        if node.op == "number":
            polynomial: Polynomial = {(): node.value}
        elif node.op in ("add", "sub"):
            sign, polynomial = 1 if node.op == "add" else -1, dict(args[0])
            polynomial |= {
                term: polynomial.get(term, 0) + sign * factor for term, factor in args[1].items()
            }
        elif node.op == "div":
            polynomial = _product(args[0], {(-id(node.args[1]),): 1.0})
        elif node.op == "mul" and len(args[0]) * len(args[1]) <= _MOST_TERMS:
            polynomial = _product(*args)
        else:
            polynomial = {(id(node),): 1.0}
        polynomials[node] = {term: factor for term, factor in polynomial.items() if factor}
    return polynomials[root]


def common_ratios(rows: Sequence[Sequence[Expr]]) -> list[float] | None:
    """Numbers w, the largest of them 1, such that every row is some expression times w.

    None unless multiplying out shows that, for every value of the symbols.
    """
    vectors = []
    for row in rows:
        entries = list(map(_multiplied_out, row))
        terms = {term for entry in entries for term in entry}
        vectors += [[entry.get(term, 0.0) for entry in entries] for term in terms]
    scaled = [[entry / max(vector, key=abs) for entry in vector] for vector in vectors]
    pairs = (pair for vector in scaled for pair in zip(vector, scaled[0], strict=True))
    return min(scaled) if scaled and all(math.isclose(*p, rel_tol=1e-12) for p in pairs) else None
