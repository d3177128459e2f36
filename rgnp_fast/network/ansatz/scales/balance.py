"""How large each field's correction and each residual is expected to be.

A field's scale is the size of D N that moves a residual about as much as B alone leaves in it. An
equation's scale is how far corrections of those sizes move it. Both may vary over decades across a
prior, so each is a log-linear fit in the standard parameters.
"""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....geometry.boundary import Boundary
from ....norms import finite_rms
from ....problem.pde import PDE
from ....problem.probe import Probe
from ....problem.terms import field_terms, integral_terms, placed
from ....symbolic.calculus import along
from ....symbolic.graph import ONE, Expr, apply, product, substitute, total
from ....symbolic.variables import parameter
from .linearised import Linearised

_CONSTRAINT_WEIGHT, _TRIAL_WAVENUMBER = 2.5, 2.5
_AMPLITUDES = 10.0 ** np.arange(-40, 40.1, 1.0)  # tried for each field's correction
_LEAST_SLOPE = 0.25  # a scale whose logarithm varies less over a prior is taken as constant
_DOMINANT = 10  # a term this many times the next is not balanced
_FAIR_SHARE = 1 / 3  # a field that must balance a term grows to this share of it
_LEAST_CORRECTION = 0.1  # of B's variation
_PILOT_TERMS = 28  # polynomials for each field
_LEAST_GROWTH, _MOST_GROWTH = 2.5, 1e3  # that the pilot solution may ask of a scale


class Residual(NamedTuple):
    """An equation or a soft condition."""

    expression: Expr
    place: Boundary | None = None  # None for an equation, which holds inside


def weighted(weights: Sequence[Expr], residuals: Sequence[Residual]) -> list[Residual]:
    return [Residual(w * r, place) for w, (r, place) in zip(weights, residuals, strict=True)]


def equation_weights(pde: PDE) -> list[float]:
    """A constraint such as continuity is of lower order, and so damps its errors less."""
    return [_CONSTRAINT_WEIGHT if e in pde.constraints else 1 for e in range(len(pde.equations))]


def trial_wave(coordinates: Sequence[Expr]) -> Expr:
    """A typical N: positive, and with a slope along every axis."""
    waves = (apply("cos", _TRIAL_WAVENUMBER * x + 0.3 + a) for a, x in enumerate(coordinates))
    return 1 + total(waves) / len(coordinates)


def divergences_of(pde: PDE) -> list[int]:
    """The equations that constrain slopes alone, as continuity does."""
    terms = {e: field_terms(pde.equations[e]) for e in pde.constraints}
    return [e for e in terms if all(len(t.axes) == 1 and pde.time not in t.axes for t in terms[e])]


def without_integrals(residual: Expr, lengths: Sequence[float]) -> Expr:
    """A residual with each integral as its integrand times the box's measure.

    That is enough to scale it by.
    """
    values: dict[Expr, Expr | float] = {}
    for term in integral_terms(residual):
        integral, inner = term.integral, without_integrals(term.integral.integrand, lengths)
        sides = [lengths[axis] for axis in integral.axes]
        measure = math.prod(sides) / (max(sides) if integral.edge else 1)
        values[term.symbol] = measure * (placed(inner, term.place) if term.place else inner)
    return substitute([residual], values)[0]


def _interpolate(x: float, xs: np.ndarray, ys: np.ndarray) -> float:
    return float(np.exp(np.interp(np.log(x), np.log(xs + 1e-300), np.log(ys + 1e-300))))


def _balance(
    left: np.ndarray,
    moved: np.ndarray,
    floor: np.ndarray,
    fallback: np.ndarray,
    divergences: Sequence[int],
) -> np.ndarray:
    """One case's amplitudes, from what B leaves [E] and how far each amplitude moves it [F, E, A]."""
    fields, equations = moved.shape[:2]

    def needed(f: int, e: int, size: float) -> float:
        reachable = 0 < size <= moved[f, e, -1] and size > moved[f, e, 0]
        return _interpolate(size, moved[f, e], _AMPLITUDES) if reachable else math.inf

    def terms(e: int) -> np.ndarray:
        of_fields = [
            _interpolate(a, _AMPLITUDES, moved[f, e]) if a else 0 for f, a in enumerate(size)
        ]
        return np.array([*of_fields, left[e]])

    size = np.zeros(fields)
    # A field is no larger than the rest of any equation can balance ...
    for f in list(range(fields)) * 3:
        size[f] = 0
        least = min(needed(f, e, float(np.linalg.norm(terms(e)))) for e in range(equations))
        size[f] = max(least, floor[f]) if math.isfinite(least) else 0
    size = np.where(size > 0, size, fallback)
    # ... and no equation is left with one term far above the others.
    for e in list(range(equations)) * 2:
        sizes = terms(e)
        top = int(sizes.argmax())
        if np.sort(sizes)[-2] < sizes[top] / _DOMINANT:
            others = [f for f in range(fields) if f != top]
            options = [(needed(f, e, sizes[top] * _FAIR_SHARE) / size[f], f) for f in others]
            growth, f = min(options, default=(math.inf, 0))
            size[f] *= growth if math.isfinite(growth) else 1
    # Continuity ties its fields together: what one velocity pushes aside, another carries off.
    for e, f in itertools.product(divergences, range(fields)):
        share = needed(f, e, terms(e)[:-1].max() * _FAIR_SHARE)
        size[f] = max(size[f], share) if math.isfinite(share) else size[f]
    return size


def fit_over_prior(sizes: np.ndarray, probe: Probe) -> Expr:
    """A log-linear fit to a positive number for each of the probe's cases."""
    numbers = [i for i, prior in enumerate(probe.priors.each) if not prior.is_term]
    standard = probe.priors.standard(probe.params).numpy()[:, numbers]
    good = np.isfinite(sizes) & (sizes > 1e-200)
    if good.sum() < len(sizes) / 2:
        return ONE
    design = np.c_[np.ones(good.sum()), standard[good]]
    weights = np.linalg.lstsq(design, np.log(sizes[good]))[0]
    steep = [(i, w) for i, w in zip(numbers, weights[1:], strict=True) if abs(w) > _LEAST_SLOPE]
    slopes = [w * probe.priors.each[i].standard(parameter(i)) for i, w in steep]
    return math.exp(weights[0]) * apply("exp", total(slopes))


def find_level(field: int, edges: Sequence[Residual], b: Sequence[Expr], probe: Probe) -> float:
    """The constant that best meets a soft condition, for a field with no value given.

    An example is the ambient temperature of a radiating wall. From 0, such a condition has no slope
    to follow.
    """
    for residual, place in edges:
        terms = field_terms(residual)
        values = [term.symbol for term in terms if term.field == field and not term.axes]
        base = Linearised(residual, b, probe, place).state
        levels = np.r_[0, 10.0 ** np.arange(-12, 12, 0.05)] if values else np.zeros(1)
        means = [
            np.nansum(probe([residual], place, base | {s: base[s] + c for s in values}))
            for c in levels
        ]
        if means[0] and (crossed := np.flatnonzero(np.sign(means) == -np.sign(means[0]))).size:
            return float(levels[crossed[0]])
    return 0.0


def find_scales(
    residuals: Sequence[Residual],
    b: Sequence[Expr],
    trials: Sequence[Expr],
    probe: Probe,
    divergences: Sequence[int],
    exchanging: bool,
    factors: Sequence[float],
) -> tuple[list[Expr], list[Expr]]:
    """A factor for each field's D, and a divisor for each residual.

    Args:
        trials: D times a typical N.
        divergences: see `divergences_of`.
        exchanging: the fields turn into each other, so each leaves its first state far behind, even
            one that starts at rest.
        factors: by which each field is known to be larger than the balance says.
    """
    norms = [np.maximum(finite_rms(probe([trial])[0]), 1e-300)[:, None] for trial in trials]
    base, change, owner = {}, {}, {}
    for term in field_terms(*(residual for residual, _ in residuals)):
        pair = probe(along([b[term.field], trials[term.field]], *term.axes), term.place)
        base[term.symbol], change[term.symbol] = pair[0], pair[1] / norms[term.field]
        owner[term.symbol] = term.field

    def evaluated(f: int, amplitude: float) -> np.ndarray:
        given = {s: v + amplitude * change[s] if owner[s] == f else v for s, v in base.items()}
        return np.stack([probe([residual], place, given)[0] for residual, place in residuals])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        start = evaluated(-1, 0)
        start = np.where(np.isfinite(start), start, 0)
        moved = np.array(
            [[finite_rms(evaluated(f, a) - start) for a in _AMPLITUDES] for f in range(len(b))]
        )
        values = probe(list(b))
        variation = finite_rms(values - np.nanmean(values, -1, keepdims=True))
    moved = np.maximum.accumulate(np.minimum(moved, 1e300), 1)
    moved = moved.transpose(3, 0, 2, 1)  # [case, F, E, A]
    level = finite_rms(values)
    fallback = np.where(variation > 1e-12 * level, variation, np.where(level > 0, level, 1))
    floor = np.maximum((1 if exchanging else _LEAST_CORRECTION) * variation, 1e-12 * level)
    left = finite_rms(start)
    by_case = zip(left.T, moved, floor.T, fallback.T, strict=True)
    sizes = np.array(factors) * np.array([_balance(*case, divergences) for case in by_case])
    responses = np.zeros(moved.shape[:3])
    for case, f, e in np.ndindex(responses.shape):
        responses[case, f, e] = _interpolate(sizes[case, f], _AMPLITUDES, moved[case, f, e])
    of_fields = (size / norm[:, 0] for size, norm in zip(sizes.T, norms, strict=True))
    divisors = [fit_over_prior(size, probe) for size in np.linalg.norm(responses, axis=1).T]
    return [fit_over_prior(size, probe) for size in of_fields], divisors


def pilot_growth(
    residuals: Sequence[Residual],
    b: Sequence[Expr],
    d: Sequence[Expr],
    features: Sequence[Sequence[Expr]],
    probe: Probe,
) -> list[Expr]:
    """How much larger each field must be than its D, by one Newton step in a polynomial basis.

    Balancing terms cannot see that a beam bends far more than its load suggests, or that a wall
    heats until it loses what it gains. A network whose output must grow large learns slowly.
    """
    bases = []
    for factor, inputs in zip(d, features, strict=True):
        powers = (p for n in range(7) for p in itertools.combinations_with_replacement(inputs, n))
        bases.append([factor * product(p) for p in itertools.islice(powers, _PILOT_TERMS)])
    blocks = []
    for residual, place in residuals:
        linear = Linearised(residual, b, probe, place)
        columns = [linear.applied(f, basis) for f, basis in enumerate(bases)]
        blocks.append(np.concatenate([*columns, linear.value[None]]))
    systems = np.nan_to_num(np.concatenate(blocks, 2), posinf=0, neginf=0).transpose(1, 2, 0)
    solved = np.array([np.linalg.lstsq(m[:, :-1], m[:, -1], 1e-7)[0] for m in systems])
    growth, parts = [], np.split(solved, np.cumsum(list(map(len, bases))), 1)
    for factor, basis, part in zip(d, bases, parts, strict=False):
        change = finite_rms(np.einsum("ck,kcn->cn", part, probe(basis)))
        ratio = change / np.maximum(finite_rms(probe([factor])[0]), 1e-300)
        grows = np.median(ratio) > _LEAST_GROWTH
        growth.append(fit_over_prior(ratio.clip(1, _MOST_GROWTH), probe) if grows else ONE)
    return growth
