"""What the network is given in place of raw coordinates and parameters."""

import math
from collections.abc import Sequence

import numpy as np

from ....geometry.boundary import BESIDE, Face, Side
from ....problem.functions import Function
from ....problem.interfaces import Interface
from ....problem.pde import PDE
from ....problem.priors import Prior
from ....problem.probe import Probe
from ....symbolic.calculus import along, gradient, length
from ....symbolic.graph import ONE, Expr, apply, substitute, symbols
from ....symbolic.switches import visible
from ....symbolic.variables import (
    COORDINATE,
    FIELD,
    PARAMETER,
    axes_of,
    coordinate,
    depends_on,
    parameter,
)
from ..conditions.construction import Construction, repeating
from ..conditions.corners import Corner
from ..conditions.frame import Frame
from .enrichment import Singularity, log_distance

_CLEAR = 0.03  # a face that stays this far from a singularity or an interface is clear of it
_KINK_REACH = 0.5  # over which the distance from an interface levels off, unless it is enclosed
_FAINT = 1e-4  # a mode this much smaller than the first moves no field, and is no feature
_MANY_WAVES, _MOST_PHASES = 2.5, 8
# A function is smoothed as by one step of diffusion, down to these shares of its mean squared wavenumber.
_SMOOTHINGS = 2.0, 0.25


def _of_axis(s: Expr, flat: Sequence[int], fourier: int) -> list[Expr]:
    """Features of a coordinate s from 0 to 1, with no slope at the ends in `flat`."""
    if len(flat) == 2:
        bump = 16 * (s * (1 - s)) ** 2
        features = [s * s * (6 - 4 * s) - 1, 2 * bump - 1, 3 * bump * (2 * s - 1)]
    elif flat:
        d = 1 - s if flat[0] else s
        features = [2 * d * d - 1, 13 * d * d * (1 - d) - 1]
    else:
        features = [2 * s - 1]
    waves = ["cos"] if flat else ["cos", "sin"]
    return features + [
        apply(f, math.pi * k * s) / k**0.5 for k in range(1, 1 + fourier) for f in waves
    ]


def of_coordinates(built: Construction, frame: Frame, fourier: int = 0) -> list[Expr]:
    """Features that repeat along a periodic axis, and have no slope on a flat face."""
    features = []
    for axis in range(frame.dims):
        x, flat = coordinate(axis), [side for side in (0, 1) if Face(axis, side) in built.flat]
        if axis in built.periodic:
            for k in range(1, 2 + fourier):
                features += [apply(f, 2 * math.pi * k * x) / k**0.5 for f in ("cos", "sin")]
            continue
        features += _of_axis(frame.coordinate(axis), flat, fourier)
        if axis in frame.stretched:  # far from a layer, the solution varies on the box's own scale
            features += _of_axis(x, flat, 0)[:1]
    return features


def conforming(
    features: Sequence[Expr], distance: Expr, built: Construction, probe: Probe
) -> list[Expr]:
    """Features, made flat and periodic as the field needs on the faces far from a singularity.

    On any other face that would spread the singularity along a whole line, so it is not done.
    """

    def is_clear(face: Face) -> bool:
        values = probe([distance], face)[0]
        low, high = np.where(np.isnan(values), np.inf, values), np.nan_to_num(values, nan=-np.inf)
        return bool(((low.min(1) > _CLEAR) | (high.max(1) < -_CLEAR)).all())

    for face in sorted(filter(is_clear, built.flat), key=lambda face: face.pins):
        x, d = coordinate(face.axis), face.distance
        slopes = substitute(along(features, face.axis), {x: face.side})
        ramp = (1 - 2 * face.side) * d * (1 - d) ** 2
        features = [f - slope * ramp for f, slope in zip(features, slopes, strict=True)]
    axes = [a for a in sorted(built.periodic) if is_clear(Face(a, 0)) and is_clear(Face(a, 1))]
    return [repeating(feature, axes) for feature in features]


def flattened(features: Sequence[Expr], built: Construction, probe: Probe) -> list[Expr]:
    """Features with no slope on the flat faces. One that has none already is left as it is."""

    def is_flat(feature: Expr) -> bool:
        return all(probe.size(along([feature], face.axis), face) < 1e-8 for face in built.flat)

    return [f if is_flat(f) else conforming([f], ONE, built, probe)[0] for f in features]


def of_singularities(
    field: int, singularities: Sequence[Singularity], built: Construction, probe: Probe
) -> list[Expr]:
    """The features that the singular points give a field."""
    acting = [s for s in singularities if s.features and s.acts_on(field)]
    return [f for s in acting for f in conforming(s.features, s.distance, built, probe)]


def of_interface(field: int, interface: Interface, built: Construction, probe: Probe) -> list[Expr]:
    """The distance from it, with just as much of a kink as the field may have."""
    level, order = interface.level, interface.jumps_at[field]
    slope = probe([length(gradient(level, probe.domain.dims))], Side(level, BESIDE))
    distance = level / float(np.nanmedian(slope))
    values = probe([distance])
    depth = min(np.nanmax(values), -np.nanmin(values))  # of the smaller side
    reach = (
        _KINK_REACH if len(axes_of(level)) == 1 else float(np.clip(2 * depth, 0.02, _KINK_REACH))
    )
    signed = distance / apply("sqrt", distance * distance + reach**2)
    kink = apply("abs", signed) * signed ** max(order - 1, 0)
    features = [2.5 * kink - order % 2] + [apply("sign", distance)] * (order == 0)
    return conforming(features + [1.5 * signed] * (len(axes_of(level)) > 1), distance, built, probe)


def of_tables(pde: PDE, probe: Probe) -> list[Expr]:
    """What a table of time drives the problem with. The fields follow its kinks and turns."""
    nodes = visible([*pde.equations, *(c.residual for c in pde.conditions)])
    driving = [
        n for n in nodes if n.op == "lookup" and not n.value.order and not depends_on(FIELD, n)
    ]
    return of_lifts([node for node in driving if axes_of(node) == [pde.time]], probe)


def phases(pde: PDE, probe: Probe) -> list[Expr]:
    """The arguments of those of the problem's sines and cosines that make many waves in the box."""
    nodes, phases = visible([*pde.equations, *(c.target for c in pde.conditions)]), []
    for phase in dict.fromkeys(node.args[0] for node in nodes if node.op in ("sin", "cos")):
        if {s.value[0] for s in symbols([phase])} <= {COORDINATE, PARAMETER}:
            values = probe([phase])[0]
            spans = np.fmax.reduce(values, 1) - np.fmin.reduce(values, 1)
            phases += [phase] * bool(np.mean(spans > 2 * math.pi * _MANY_WAVES) > 0.5)
    return phases[:_MOST_PHASES]


def of_phases(phases: Sequence[Expr], built: Construction, probe: Probe) -> list[Expr]:
    """A network is slow to learn short waves, and a field follows those that drive it."""
    waves = [apply(wave, phase) for phase in phases for wave in ("sin", "cos")]
    return conforming(waves, ONE, built, probe) if waves else []


def of_corners(built: Construction, corners: Sequence[Corner]) -> list[Expr]:
    """Near a corner where values disagree, fields are smooth in the angle and the log-distance."""
    features = []
    for corner in corners:
        faces = [c.face for c in (corner.first, corner.second)]
        radial = [log_distance(corner.distance)]
        if not any(face in built.flat or face.axis in built.periodic for face in faces):
            features += [2 * corner.angle - 1, *radial]
        elif (
            corner.distance.op == "sqrt"
            and faces[1] not in built.flat
            and faces[1].axis not in built.periodic
        ):
            features += radial  # even in the space coordinate, so flat and periodic in it
    return features


def of_lifts(lifts: Sequence[Expr], probe: Probe) -> list[Expr]:
    """Each field's B. Whatever detail B has, the network must undo away from the boundary."""
    features = []
    for b in lifts:
        values = probe([b])[0]
        if np.nanstd(values, 1).max() > 1e-9 * probe.size([b]):
            features.append((b - float(np.nanmean(values))) / float(1.5 * np.nanstd(values)))
    return features


def of_parameters(priors: Sequence[Prior]) -> list[Expr]:
    """The features of the parameters that are numbers."""
    features = []
    for i, prior in enumerate(priors):
        if prior.is_term:
            continue
        features.append(prior.standard(parameter(i)))
        if prior.kind == "uniform" and 0 < 4 * prior.a <= prior.b:
            # Solutions change fastest at the low end of a wide positive range.
            shift = 0.01 * prior.b
            wide = Prior("loguniform", prior.a + shift, prior.b + shift)
            features.append(wide.standard(apply("abs", parameter(i)) + shift))
    return features


def of_function(function: Function, built: Construction, probe: Probe) -> list[Expr]:
    """The features of a function parameter: its coefficients, and its local values, plain and smoothed.

    A field is mostly a smoothed copy of what drives it. With that to hand, the network has only the
    boundary's effect to work out from the coefficients.
    """
    variances, dims = function.variances, len(function.axes)
    sizes = np.sqrt(variances / variances.max())
    features = [
        size * parameter(function.first + j) for j, size in enumerate(sizes) if size > _FAINT
    ]
    slopes = sum(function.modes.squares(row) for row in np.eye(dims, dtype=int).tolist())
    wavenumbers = slopes / np.maximum(variances, 1e-300) * variances.sum() / np.sum(slopes)
    local = [
        function.sum(),
        *(function.sum(1 / (1 + wavenumbers / share)) for share in _SMOOTHINGS),
    ]
    local += [along([local[-1]], axis)[0] for axis in function.axes]
    local = [feature / float(1.5 * np.nanstd(probe([feature])) + 1e-30) for feature in local]
    return features + conforming(local, ONE, built, probe)
