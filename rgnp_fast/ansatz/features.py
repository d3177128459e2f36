"""What the network is given in place of raw coordinates and parameters."""

import math
from collections.abc import Sequence

import numpy as np

from ..geometry.boundary import Face
from ..problem.priors import Prior
from ..problem.probe import Probe
from ..symbolic.graph import Expr, apply
from ..symbolic.variables import coordinate, parameter
from .construction import Construction
from .corners import Corner


def of_coordinates(built: Construction, dims: int, fourier: int = 0) -> list[Expr]:
    """Features that repeat along a periodic axis, and have no slope on a flat face."""
    features = []
    for axis in range(dims):
        s = coordinate(axis)
        flat = [side for side in (0, 1) if Face(axis, side) in built.flat]
        if axis in built.periodic:
            for k in range(1, 2 + fourier):
                features += [apply(f, 2 * math.pi * k * s) / k**0.5 for f in ("cos", "sin")]
            continue
        if len(flat) == 2:
            bump = 16 * (s * (1 - s)) ** 2
            features += [s * s * (6 - 4 * s) - 1, 2 * bump - 1, 3 * bump * (2 * s - 1)]
        elif flat:
            d = Face(axis, flat[0]).distance
            features += [2 * d * d - 1, 13 * d * d * (1 - d) - 1]
        else:
            features.append(2 * s - 1)
        for k in range(1, 1 + fourier):
            waves = ["cos"] if flat else ["cos", "sin"]
            features += [apply(f, math.pi * k * s) / k**0.5 for f in waves]
    return features


def of_corners(built: Construction, corners: Sequence[Corner]) -> list[Expr]:
    """Near a corner where values disagree, fields are smooth in the angle and the log-distance."""
    features = []
    for corner in corners:
        faces = [c.face for c in (corner.first, corner.second)]
        radial = [1 + apply("log", corner.distance + 0.02) / 2]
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
    features = []
    for i, prior in enumerate(priors):
        features.append(prior.standard(parameter(i)))
        if prior.kind == "uniform" and 0 < 4 * prior.a <= prior.b:
            # Solutions change fastest at the low end of a wide positive range.
            shift = 0.01 * prior.b
            wide = Prior("loguniform", prior.a + shift, prior.b + shift)
            features.append(wide.standard(apply("abs", parameter(i)) + shift))
    return features
