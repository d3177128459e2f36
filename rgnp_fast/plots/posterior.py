"""A picture of a posterior, beside its fit to the readings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from ..exporting.fields import Result
from .fields import recovered
from .style import BLUE, literal, save

_BINS, _MOST_MARGINALS = 30, 8


class Marginal(NamedTuple):
    """The draws of one unknown."""

    name: str
    draws: np.ndarray
    is_logarithmic: bool


class FittedCurve(NamedTuple):
    """A fitted curve, with its deviation."""

    along: np.ndarray
    mean: np.ndarray
    stddev: np.ndarray


class SensorRecord(NamedTuple):
    """One sensor's record, or readings that are scattered."""

    label: str
    along: np.ndarray
    readings: np.ndarray
    misfits: np.ndarray  # in deviations of the noise
    band: FittedCurve


class ColumnFit(NamedTuple):
    """The readings of one field or output, beside their fit."""

    name: str
    along: str
    series: list[SensorRecord]
    is_logarithmic: tuple[bool, bool]  # each axis


class Map(NamedTuple):
    """The posterior of an unknown function, on one plane."""

    plane: str
    result: Result
    sensors: np.ndarray


def _scale(ax: Any, which: str, marginal: Marginal) -> None:
    axis = getattr(ax, f"{which}axis")
    if marginal.is_logarithmic:
        ax.set(**{f"{which}scale": "log"})
    if not marginal.is_logarithmic or marginal.draws.max() < 20 * marginal.draws.min():
        axis.set_major_locator(ticker.MaxNLocator(3))
        axis.set_major_formatter(ticker.FormatStrFormatter("%.6g"))
        axis.set_minor_locator(ticker.NullLocator())


def _edges(marginal: Marginal) -> np.ndarray:
    low, high = np.quantile(marginal.draws, [0.001, 0.999])
    high = max(high, low + 1e-9 * abs(low) + 1e-300)
    return (np.geomspace if marginal.is_logarithmic else np.linspace)(low, high, _BINS + 1)


def _corner(figure: Any, marginals: Sequence[Marginal]) -> None:
    grid = figure.subplots(len(marginals), len(marginals), squeeze=False, sharex="col")
    for (i, j), ax in np.ndenumerate(grid):
        if j > i:
            ax.set_visible(False)
            continue
        row, column = marginals[i], marginals[j]
        if i == j:
            ax.hist(row.draws, _edges(row), color=BLUE, alpha=0.7)
            for end in np.quantile(row.draws, [0.025, 0.975]):
                ax.axvline(end, color="black", ls=":", lw=1)
            ax.set_yticks([])
        else:
            counts, a, b = np.histogram2d(column.draws, row.draws, [_edges(column), _edges(row)])
            ax.pcolormesh(a, b, gaussian_filter(counts, 1).T, cmap="Blues")
            _scale(ax, "y", row)
            ax.set(ylabel=row.name) if j == 0 else ax.tick_params(labelleft=False)
        _scale(ax, "x", column)
        if i == len(marginals) - 1:
            ax.set_xlabel(column.name)
            ax.tick_params("x", labelrotation=30)
    figure.suptitle("Posterior, with 95% intervals")


def _fit(values: Any, misfits: Any, fit: ColumnFit) -> None:
    misfits.axhspan(-2, 2, color="0.92")
    for i, (label, along, readings, gaps, band) in enumerate(fit.series):
        colour = f"C{i}"
        low, high = band.mean - 2 * band.stddev, band.mean + 2 * band.stddev
        values.fill_between(band.along, low, high, color=colour, alpha=0.25, lw=0)
        values.plot(band.along, band.mean, color=colour, lw=1.2)
        values.plot(along, readings, "o", ms=3, color=colour, label=literal(label))
        misfits.plot(along, gaps, "o", ms=3, color=colour)
    if any(series.label for series in fit.series):
        values.legend(frameon=False, fontsize="small")
    scales = ["log" if is_logarithmic else "linear" for is_logarithmic in fit.is_logarithmic]
    values.set(xlabel=fit.along, ylabel=fit.name, xscale=scales[0], yscale=scales[1])
    values.set_title("Readings, and the fit with ±2 deviations")
    misfits.set_title("Residuals")
    misfits.set(xlabel=fit.along, ylabel="misfit / noise", xscale=scales[0])


def posterior(
    path: Path, marginals: Sequence[Marginal], fits: Sequence[ColumnFit], maps: Sequence[Map]
) -> None:
    """Draws the marginals, the fits and the maps in one picture."""
    marginals = marginals[:_MOST_MARGINALS]
    side = max(4.6, 1.5 * len(marginals)) * bool(marginals)
    height = 3.2 * len(fits) + 3.8 * len(maps)
    figure = Figure((side + 9, max(side, height, 3)), layout="constrained")
    right: Any = figure
    if marginals:
        left, right = figure.subfigures(1, 2, width_ratios=[side, 9])  # type: ignore[misc]
        _corner(left, marginals)
    grid = right.subplots(len(maps) + len(fits), 2, squeeze=False) if height else []
    for (plane, result, sensors), axs in zip(maps, grid, strict=False):
        recovered(axs[0], axs[1], result, plane, sensors)
    for fit, axs in zip(fits, grid[len(maps) :], strict=True):
        _fit(axs[0], axs[1], fit)
    save(figure, path)
