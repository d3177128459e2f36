"""Pictures of a part: its named boundaries, and a field on its surface."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..exporting.fields import Shown, Surface
from ..geometry.meshes.curved import CurvedMesh
from ..geometry.meshes.surface import small_triangles
from ..geometry.part import PartDomain
from ..problem.pde import PDE
from .style import earned, literal, save

VIEWS = {"from above": (24, -58), "from below": (-28, 122)}  # elevation and azimuth
_LIGHT = np.array([0.35, -0.5, 0.8])
_UNNAMED = "0.82"
_BEHIND = 0.01  # of the part's size: a peak that is this far behind its surface is not marked
_MOVEMENT = 0.08  # of the part's diagonal: about the most that a deformed shape moves


def solid(ax: Any, triangles: np.ndarray, colours: np.ndarray, view: tuple[int, int]) -> None:
    """Draws triangles [T, 3, 3], lit so that the faces can be told apart."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    lit = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1).clip(1e-300)
    colours = colours[:, :3] * (0.72 + 0.28 * lit[:, None]).clip(0, 1)
    ax.add_collection3d(Poly3DCollection(triangles, facecolors=colours, edgecolors=colours, lw=0.3))
    low, high = triangles.min((0, 1)), triangles.max((0, 1))
    for name, *ends in zip("xyz", low, high, strict=True):
        ax.set(**{f"{name}lim": ends, f"{name}label": name})
        ax.locator_params(axis=name, nbins=3)
    ax.set_box_aspect(high - low, zoom=0.88)
    ax.tick_params(labelsize="x-small")
    ax.view_init(*view)


def _magnification(surface: Surface) -> float:
    """A round factor on the displacements."""
    assert surface.displacements is not None
    largest = np.nanmax(np.linalg.norm(surface.displacements, axis=2))
    wanted = _MOVEMENT * np.linalg.norm(np.ptp(surface.corners, axis=(0, 1))) / (largest or 1)
    power = 10 ** np.floor(np.log10(wanted))
    return float(power * max(step for step in (1, 2, 5) if step == 1 or step * power <= wanted))


def _is_hidden(point: np.ndarray, triangles: np.ndarray, view: tuple[int, int]) -> bool:
    """Whether any of some triangles [T, 3, 3] stands between a point and the viewer."""
    rise, turn = np.radians(view)
    towards = np.array([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)])
    corners = triangles - point
    shares = np.cross(np.roll(corners, 1, 1), np.roll(corners, 2, 1)) @ towards
    is_crossed = (shares > 0).all(1) | (shares < 0).all(1)
    depths = ((corners @ towards) * shares).sum(1)[is_crossed] / shares.sum(1)[is_crossed]
    return bool((depths > _BEHIND * np.ptp(triangles, axis=(0, 1)).max()).any())


def on_surface(ax: Any, surface: Surface, shown: Shown, side: str) -> None:
    """One quantity, with its peak marked; on the deformed shape if the displacements are at hand."""
    (values, stddevs), corners = surface.values(shown), surface.corners
    title = f"{shown.label}, {side}"
    if surface.displacements is not None:
        corners = corners + (factor := _magnification(surface)) * np.nan_to_num(
            surface.displacements
        )
        title += f"\ndeformed × {factor:g}"
    scale = ScalarMappable(Normalize(np.nanmin(values), np.nanmax(values)))
    solid(ax, corners, scale.to_rgba(values.mean(1)), VIEWS[side])
    ax.figure.colorbar(scale, ax=ax, shrink=0.7, pad=0.1)
    peak = np.unravel_index(np.nan_to_num(np.abs(values)).argmax(), values.shape)
    if not (is_hidden := _is_hidden(corners[peak], corners, VIEWS[side])):
        ax.plot(*corners[peak][:, None], "o", mfc="none", mec="red", mew=2, ms=13, zorder=10)
    digits = 2 - int(np.floor(np.log10(np.ptp(surface.corners, axis=(0, 1)).max())))
    place = ", ".join(f"{round(x, digits) + 0.0:g}" for x in surface.corners[peak])
    ax.set_title(title, loc="left")
    words = (
        f"peak {earned(float(values[peak]), float(stddevs[peak]))}\nat ({place})"
        + ", hidden" * is_hidden
    )
    ax.set_title(words, loc="right", color="red", size="medium")


def _flat(ax: Any, mesh: CurvedMesh, colours: dict[str, Any]) -> None:
    outlines = mesh.nodes[mesh.nets[:, [0, 0, 1, 1, 2, 2], [0, 1, 1, 2, 2, 0]]]
    ax.add_collection(PolyCollection(outlines, facecolors="0.93", edgecolors="0.75", lw=0.3))
    for name, mask in sorted(mesh.regions.items(), key=lambda item: -item[1].sum()):
        if not mask.all():
            ax.add_collection(
                PolyCollection(outlines[mask], facecolors=colours[name], alpha=0.3, lw=0)
            )
    for name, mask in sorted(mesh.boundaries.items(), key=lambda item: -item[1].sum()):
        lines = mesh.nodes[mesh.facet_nets[mask][:, [0, 0, 1], [0, 1, 1]]]
        ax.plot(*lines.T, color=colours[name], lw=2.5)
    ax.autoscale()
    ax.set(aspect="equal", xlabel="x", ylabel="y")


def diagram(part: PartDomain, pde: PDE, path: Path) -> None:
    """Draws a part as its file has it, with its regions pale and its boundaries strong."""
    mesh = part.mesh
    names = [*mesh.boundaries, *(name for name, cells in mesh.regions.items() if not cells.all())]
    colours = {name: np.array(colormaps["tab10"](i % 10)) for i, name in enumerate(names)}
    shown = {
        name: 1 - (1 - c) * (0.35 if name in mesh.regions else 1) for name, c in colours.items()
    }
    figure = Figure((11 if mesh.dims == 3 else 7, 5), layout="constrained")
    if mesh.dims == 2:
        _flat(figure.subplots(), mesh, colours)
    else:
        triangles, facets = small_triangles(mesh, mesh.nodes)
        painted = np.full((len(mesh.outer), 4), float(_UNNAMED))
        for name in sorted(
            names, key=lambda n: (n in mesh.boundaries, -(mesh.regions | mesh.boundaries)[n].sum())
        ):
            is_boundary = name in mesh.boundaries
            mask = mesh.boundaries[name] if is_boundary else mesh.regions[name][mesh.outer[:, 0]]
            painted[mask] = shown[name]
        for number, (title, view) in enumerate(VIEWS.items(), 1):
            ax = figure.add_subplot(1, 2, number, projection="3d")
            solid(ax, triangles, painted[facets], view)
            ax.set_title(title)
    if names:
        handles = [Patch(color=shown[name], label=name) for name in names]
        figure.legend(
            handles=handles, loc="outside lower center", ncols=min(len(names), 6), frameon=False
        )
    figure.suptitle(literal(pde.name))
    save(figure, path)
