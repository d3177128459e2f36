"""Fits a basis's error bars to the errors that its tests, its pilots and its audit have shown."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..forward.cases.cases import EVEN, Cases, is_regular
from ..forward.cases.comparison import Comparison, of_kinds, rms, units_of
from ..forward.coverage import covering_factor, margin
from .basis import Basis
from .building.estimate import Tests
from .building.pilots import Pilots
from .predicting.coefficients import Interpolated
from .predicting.error_map import ErrorBars, ErrorMap, grown
from .predicting.piecewise import Piecewise

_MOST_POINTS = 16_384  # to which a map is fitted
_MIXES = 0.1, 0.3, 1.0, 3.0  # factors on either part, of which the likeliest pair is taken
_LEAST_OF_TESTS = 0.7  # an audit's few cases may shrink the tests' errors only to this share
# Errors that the model and the solver may share, so that no comparison shows them:
_ROUNDING = 1e-8  # a share of any column's variation
_OF_A_RULE = 3e-7  # a share of the variation of an integral or an extreme
_OF_ROUGH_RULE = 1e-7  # a share of the size of an integral whose rule is refined
# A number has one error in each case, so a few cases show little of its largest, or of what the solver shares.
_FOR_A_NUMBER = 1.6
_OF_GOAL = 0.5  # the least deviation beside switches or leaps, where few cases are checked
_MOST_GROWING = 4  # with more parameters, the mesh's error is taken as even over the prior
_RIDGE = 1.0  # the penalty on its growth along one
# A column is symmetric if it is this close to its mirror image, in so many cases and at so many points.
_ALIKE, _MIRRORED_CASES, _MIRRORED_POINTS = 0.05, 4, 256


def _mirrors(basis: Basis, cases: Cases) -> Tensor:
    """[columns, features]: whether the domain and the solution are even or odd about the middle of an axis."""
    x, params = (
        of_kinds(cases.x, EVEN)[:_MIRRORED_CASES, :_MIRRORED_POINTS],
        cases.params[:_MIRRORED_CASES],
    )
    local = {
        i: name
        for i, (name, q) in enumerate(basis.quantities.items(), basis.fields)
        if not q.integrals
    }

    def values(at: Tensor) -> Tensor:
        outputs = (basis.output(name, at, params)[..., None] for name in local.values())
        return torch.cat([basis.mean(at, params), *outputs], 2)

    mirrors = torch.zeros(basis.fields + len(basis.quantities), basis.dims + 1, dtype=torch.bool)
    here = values(x)
    for axis in set(range(basis.dims)) - {basis.pde.time}:
        images = torch.where(torch.arange(basis.dims) == axis, 1 - x, x)
        if not basis.domain.is_near(images, params).all():
            continue
        there = values(images)
        gaps = torch.minimum((here - there).std(1), (here + there).std(1))
        is_alike = (gaps <= _ALIKE * here.std(1)).all(0)
        mirrors[[*range(basis.fields), *local], axis] = is_alike & is_alike[: basis.fields].all()
    return mirrors


def _fitted(basis: Basis, mirrors: Tensor, x: Tensor, errors: Tensor) -> ErrorMap:
    """A map of errors [B, N, columns], at points with these `Basis.features`."""
    every = list(range(basis.dims + 1))
    output_axes = ([] if q.integrals else q.varies_along for q in basis.quantities.values())
    varying = [every] * basis.fields + [every if len(a) == basis.dims else a for a in output_axes]
    some = slice(max(1, _MOST_POINTS // len(x)))
    return ErrorMap.fitted(
        x[:, some].flatten(0, 1), errors[:, some].flatten(0, 1), varying, mirrors
    )


def _joined(*sets: Cases) -> Cases:
    """Sets of cases as one, with as many points as the one with the fewest has."""
    some = slice(min(cases.x.shape[1] for cases in sets))
    first, second = (
        replace(cases, x=cases.x[:, some], values=cases.values[:, some]) for cases in sets
    )
    return first + second


def _growth(z: Tensor, sizes: Tensor, over: Sequence[int]) -> Tensor:
    """[columns, P]: the slopes of the logarithms of errors [B, columns], along these of the coordinates z."""
    growth, logs = z.new_zeros(sizes.shape[1], z.shape[1]), sizes.log()
    if len(over) <= _MOST_GROWING:
        centred = z[:, over] - z[:, over].mean(0)
        logs = (logs - logs.nanmedian(0).values).nan_to_num().clamp(-5, 5)
        normal = centred.T @ centred + _RIDGE * torch.eye(len(over), dtype=z.dtype)
        growth[:, over] = torch.linalg.solve(normal, centred.T @ logs).T
    return growth


def _mixed(of_cases: Tensor, of_mesh: Tensor, errors: Tensor) -> tuple[float, ...]:
    """The factors on two parts of the deviation [B, N] under which the cases' errors are the likeliest."""
    parts = [rms(torch.where(errors.isnan(), torch.nan, part), 1) for part in (of_cases, of_mesh)]
    squares = rms(errors, 1).square()

    def cost(mix: tuple[float, ...]) -> float:
        variance = (mix[0] * parts[0]) ** 2 + (mix[1] * parts[1]) ** 2 + 1e-300
        prior = sum(abs(_MIXES.index(factor) - _MIXES.index(1.0)) for factor in mix)
        return (squares / variance + variance.log()).nansum().item() + prior

    return min(itertools.product(_MIXES, repeat=2), key=cost)


@torch.no_grad()
def fit_basis_bars(
    basis: Basis,
    tests: Tests | None,
    pilots: Pilots,
    audited: Comparison | None,
    nonlinear: list[int],
) -> None:
    """Gives a basis its error bars. Without an audit they are not calibrated, and lean to the wide side."""
    every = pilots.cases if audited is None else _joined(audited.cases, pilots.cases)
    summands, z = basis.summands(every.params), basis.lifted(every.params)
    gaps = Comparison(basis, every).gaps / summands.norms[:, None, None]
    growth = _growth(z, rms(of_kinds(gaps, EVEN), 1), nonlinear)
    features, mirrors = basis.features(every.x, every.params), _mirrors(basis, every)
    of_mesh = _fitted(basis, mirrors, features, gaps / grown(z @ growth.T)[:, None])
    of_cases = _fitted(basis, mirrors, features[:1], 0 * gaps[:1])
    if tests is not None:
        of_cases = _fitted(
            basis, mirrors, tests.x, tests.gaps / tests.floored_indicators[:, None, None]
        )
    basis.bars = ErrorBars(of_cases, of_mesh, growth=growth)
    if audited is None:
        of_mesh.levels *= pilots.underestimate
        return
    cases = every[: len(audited.cases)]
    z, indicators, gaps = (part[: len(cases)] for part in (z, summands.indicator, gaps))
    counts = is_regular(basis, cases.x, cases.params)[..., None] | cases.is_flat[:, None]
    x = of_kinds(features[: len(cases)], EVEN)
    gaps = of_kinds(torch.where(counts, gaps, torch.nan), EVEN)
    least = _LEAST_OF_TESTS * isinstance(basis.coefficients, Interpolated)
    units = rms(units_of(basis, every, every.values), 0)
    outputs = [*[None] * basis.fields, *basis.quantities.values()]
    for column, errors in enumerate(gaps.unbind(2)):
        parts = (
            of_cases(column, x) * indicators[:, None],
            of_mesh(column, x) * grown(z @ growth[column])[:, None],
        )
        mix = _mixed(*parts, errors)
        deviations = torch.hypot(mix[0] * parts[0], mix[1] * parts[1])
        factor = covering_factor(errors[None], deviations[None], audited.shares).nan_to_num(1.0)
        factor = factor * margin(errors[None], deviations[None])
        if (output := outputs[column]) is not None and not output.varies_along:
            factor = _FOR_A_NUMBER * factor
        of_cases.levels[column] *= (mix[0] * factor).clamp(min=least)
        of_mesh.levels[column] *= mix[1] * factor * audited.shortfall(pilots.underestimate)[column]
        values = every.values[..., column]
        rounding = _OF_A_RULE if output is not None and output.integrals else _ROUNDING
        shared = rounding * rms((values - values.nanmean()).flatten(), 0)
        if basis.lifting.features or isinstance(basis.coefficients, Piecewise):
            shared = shared + _OF_GOAL * pilots.goal * units[column]
        if output is not None and output.is_rough:
            shared = shared + _OF_ROUGH_RULE * rms(values.flatten(), 0)
        of_mesh.levels[column].clamp_(min=(shared / summands.norms.mean()).nan_to_num())
