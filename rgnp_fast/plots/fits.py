"""A belief beside its readings, laid out for plotting."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..api.model import Model, surrogate_of
from ..api.results import PosteriorColumns
from ..inversion.belief import Belief
from ..observations.arrays import varies
from ..observations.given import Given
from ..observations.noise import LOGNORMAL
from ..observations.records import records_of
from ..problem.pde import PDE
from .posterior import ColumnFit, FittedCurve, Map, Marginal, SensorRecord

_CURVE, _MAP = 150, 61  # points; and along each side
_MOST_RECORDS, _MOST_READINGS = 10, 5000  # with more records, readings are set against the fit
_CROWDED = 0.12  # an axis with half its readings in this share of it is drawn logarithmically


class _Sensor(NamedTuple):
    """One sensor's readings, and the points along which its fit is drawn."""

    case: int
    x: np.ndarray  # [N, D]
    readings: np.ndarray
    deviations: np.ndarray
    curve: np.ndarray  # [C, D]; empty if its readings are scattered


def _sensors(
    pde: PDE, given: Given, column: int, noise: float
) -> tuple[list[_Sensor], int | None, bool]:
    """A column's sensors; the axis along which their records run, if any; and whether it is logarithmic."""
    name = (given.outputs or ())[column]
    values = np.concatenate([readings[:, column] for readings in given.readings])
    cases = np.repeat(np.arange(len(given.x)), [len(x) for x in given.x])
    deviation = (given.deviations or {}).get(name)
    deviations = np.concatenate(deviation)[:, 0] if deviation else np.full(len(values), noise)
    low = [low for low, _ in pde.domain.bounds.values()]
    x = np.where(varies(pde, [name]), np.concatenate(given.x), low)
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[:: 1 + len(rows) // _MOST_READINGS]
    if not len(rows):
        return [], None, False
    records = records_of(x[rows], cases[rows], pde.time)
    groups, axis = [rows[record] for record in records.each()], records.axis
    has_curves = records.has_length and len(groups) <= _MOST_RECORDS
    along = x[rows, axis]
    is_log = bool(has_curves and along.min() > 0 and np.median(along) < _CROWDED * along.max())
    sensors = []
    if not has_curves:
        groups = [rows[cases[rows] == c] for c in np.unique(cases[rows])]
    for at in groups:
        curve = np.repeat(x[at[:1]], _CURVE * has_curves, 0)
        ends = x[at, axis].min(), x[at, axis].max()
        curve[:, axis] = (np.geomspace if is_log else np.linspace)(*ends, len(curve))
        sensors.append(_Sensor(int(cases[at[0]]), x[at], values[at], deviations[at], curve))
    return sensors, axis if has_curves else None, is_log


def _label(pde: PDE, given: Given, sensor: _Sensor, name: str, axis: int) -> str:
    along = varies(pde, [name])[0]
    parts = {n: sensor.x[0, a] for a, n in enumerate(pde.domain.names) if a != axis and along[a]}
    parts |= {n: values[sensor.case] for n, values in given.known.items() if len(set(values)) > 1}
    return ", ".join(f"{n} = {value:g}" for n, value in parts.items())


def _fits(pde: PDE, given: Given, belief: Belief, in_logarithms: bool) -> Iterator[ColumnFit]:
    for column, name in enumerate(given.outputs or ()):
        sensors, axis, is_log = _sensors(pde, given, column, belief.noise[0, column].item())
        series = []
        for case in sorted({sensor.case for sensor in sensors}):
            of_case = [sensor for sensor in sensors if sensor.case == case]
            points = [at for sensor in of_case for at in (sensor.x, sensor.curve)]
            known = {key: values[case] for key, values in given.known.items()}
            field = belief.predict(np.concatenate(points), known, [name])
            both = np.array([part[0, :, 0].cpu().numpy() for part in (field.mean, field.stddev)])
            curves = np.split(both, np.cumsum([len(at) for at in points]), 1)
            for sensor, fitted, curve in zip(of_case, curves[::2], curves[1::2], strict=False):
                with np.errstate(all="ignore"):
                    read = sensor.readings
                    gaps = np.log(read / fitted[0]) if in_logarithms else read - fitted[0]
                    gaps = gaps / np.where(sensor.deviations > 0, sensor.deviations, fitted[1])
                if axis is None:
                    mean, stddev = fitted[:, fitted[0].argsort()]
                    identity = FittedCurve(mean, mean, stddev)
                    series.append(SensorRecord("", fitted[0], sensor.readings, gaps, identity))
                else:
                    label = _label(pde, given, sensor, name, axis)
                    band = FittedCurve(sensor.curve[:, axis], *curve)
                    series.append(
                        SensorRecord(label, sensor.x[:, axis], sensor.readings, gaps, band)
                    )
        if series:
            along = f"fitted {name}" if axis is None else pde.domain.names[axis]
            yield ColumnFit(
                name, along, series, (is_log or (in_logarithms and axis is None), in_logarithms)
            )


def _maps(model: Model, given: Given, belief: Belief) -> Iterator[Map]:
    pde, known = surrogate_of(model).pde, {name: values[0] for name, values in given.known.items()}
    sensors = np.concatenate(given.x)[~np.isnan(np.concatenate(given.readings)).all(1)]
    for name in (name for name in pde.declared(pde.unknown) if name in pde.functions):
        columns = PosteriorColumns(model, belief, [name])
        plane, result = columns.slices(_MAP, columns.given(known))[0]
        yield Map(plane, result, sensors[:, columns.axes])


def fits_of(
    model: Model, given: Given, belief: Belief, noise_model: str
) -> tuple[list[Marginal], list[ColumnFit], list[Map]]:
    """What is drawn for one posterior, from the cases of a table."""
    pde = surrogate_of(model).pde
    marginals = [
        Marginal(name, belief.samples[:, 0, i].cpu().numpy(), prior.logarithmic)
        for i, (name, prior) in enumerate(pde.unknown.items())
        if not prior.is_term
    ]
    records = list(_fits(pde, given, belief, noise_model == LOGNORMAL))
    return marginals, records, list(_maps(model, given, belief))
