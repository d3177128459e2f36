"""Reads other people's solutions from the folder that RGNP_DATA names.

- `pinns/`, from github.com/maziarraissi/PINNs: burgers_shock.mat, AC.mat and NLS.mat
- `pinnacle/`, from github.com/i207M/PINNacle: lid_driven_a{2,4,8}.dat, poisson1_cg_data.dat,
  poisson_boltzmann2d.dat and heat_longtime.dat
- `calculix/`, from github.com/calculix/CalculiX-Examples: part.step
- `sfepy/`, from github.com/sfepy/sfepy: wheelset.vtk
- `petibm/`, from github.com/barbagroup/PetIBM: ghia_et_al_1982_lid_driven_cavity.dat
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

IS_AT_HAND = "RGNP_DATA" in os.environ
DATA = Path(os.environ.get("RGNP_DATA", ""))


class Reference(NamedTuple):
    x: np.ndarray  # [N, D]
    values: np.ndarray  # [N, F]


def matlab(name: str, t: str, u: str) -> Reference:
    """A complex field is given as its real and imaginary parts."""
    file = loadmat(DATA / "pinns" / name)
    grid, field = np.meshgrid(file["x"].ravel(), file[t].ravel(), indexing="ij"), file[u].ravel()
    parts = [field.real, field.imag] if np.abs(field.imag).max() > 1e-3 else [field.real]
    return Reference(np.stack(grid, -1).reshape(-1, 2), np.stack(parts, 1))


def comsol(name: str) -> Reference:
    """A file with a column for each time gives points (x, y, t)."""
    text = (DATA / "pinnacle" / name).read_text(encoding="utf-8")
    rows = np.loadtxt(text.splitlines(), comments="%")
    x, values = np.split(rows[np.isfinite(rows).all(1)], [2], 1)
    if times := [float(t) for t in re.findall(r"@ t=(\S+)", text)]:
        x, values = np.c_[x.repeat(len(times), 0), np.tile(times, len(x))], values.reshape(-1, 1)
    return Reference(x, values)


def ghia() -> tuple[Reference, Reference]:
    """At Re = 100: u down the vertical centre line, and v along the horizontal one."""
    table = np.loadtxt(DATA / "petibm" / "ghia_et_al_1982_lid_driven_cavity.dat")
    y, u, x, v = table.T[[0, 1, 6, 7], :, None]
    return Reference(np.c_[0 * y + 0.5, y], u), Reference(np.c_[x, 0 * x + 0.5], v)
