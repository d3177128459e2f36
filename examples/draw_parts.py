"""Draws casting.step, assembly.step and rotor.step, in millimetres. Like most exported files, they name no face.

python examples/draw_parts.py FOLDER
"""

import sys
from pathlib import Path
from typing import Any

from netgen import occ

X, Y, Z = occ.X, occ.Y, occ.Z


def rounded_box(low: tuple[float, ...], high: tuple[float, ...], radius: float) -> Any:
    """A box whose upright and upper edges are filleted."""
    box = occ.Box(low, high)
    return box.MakeFillet([edge for edge in set(box.edges) if edge.center[2] > low[2]], radius)


def casting() -> Any:
    """A cover with walls of 3 mm, on a flange with four bolt holes. Its roof has a bored boss and two ribs."""
    flange = occ.Box((-62, -47, 0), (62, 47, 5))
    flange = flange.MakeFillet([edge for edge in set(flange.edges) if 0 < edge.center[2] < 5], 8)
    body = flange + rounded_box((-45, -30, 1), (45, 30, 40), 10)
    body += occ.Cylinder((0, 0, 30), Z, r=12, h=20)

    def is_a_root(edge: Any) -> bool:
        x, y, z = (round(abs(value), 5) for value in edge.center)
        return (z == 5 and x < 46 and y < 31) or (x, y, z) == (0, 0, 40)

    body = body.MakeFillet([edge for edge in set(body.edges) if is_a_root(edge)], 3)
    hollow = rounded_box((-42, -27, -1), (42, 27, 37), 7)
    for x in (-22, 19):
        hollow -= occ.Box((x, -30, 25), (x + 3, 30, 40))
    body = body - hollow - occ.Cylinder((0, 0, 30), Z, r=7, h=30)
    for x in (-54, 54):
        for y in (-39, 39):
            body -= occ.Cylinder((x, y, -1), Z, r=3.3, h=8)
    return body


def hexagon(x: float, y: float, z: float, height: float) -> Any:
    outline = occ.WorkPlane(occ.Axes((x, y, z), Z, X)).MoveTo(-3.75, -6.495)
    for _ in range(6):
        outline.Line(7.5).Rotate(60)
    return outline.Face().Extrude(height)


def assembly() -> Any:
    """Two bars, spliced by two cover plates and four bolts with their nuts: twelve solids."""
    places = [(x, 20) for x in (-45, -17, 17, 45)]
    plates = [
        occ.Box((-120, 0, 0), (-2, 40, 10)),
        occ.Box((2, 0, 0), (120, 40, 10)),
        occ.Box((-60, 0, 10), (60, 40, 15)),
        occ.Box((-60, 0, -5), (60, 40, 0)),
    ]
    for x, y in places:
        plates = [plate - occ.Cylinder((x, y, -6), Z, r=4.5, h=22) for plate in plates]
    shanks = [occ.Cylinder((x, y, -14), Z, r=4, h=29) for x, y in places]
    bolts = [shank + hexagon(x, y, 15, 5) for shank, (x, y) in zip(shanks, places, strict=True)]
    nuts = [hexagon(x, y, -11, 6) - shank for shank, (x, y) in zip(shanks, places, strict=True)]
    return occ.Compound([*plates, *bolts, *nuts])


def rotor() -> Any:
    """A dished disc on a bored hub, with 24 radial fins of 2 mm."""
    section = occ.WorkPlane(occ.Axes((0, 0, 0), -Y, X)).MoveTo(10, 0)
    for point in ((80, 0), (80, 3), (22, 8), (22, 30), (10, 30)):
        section.LineTo(*point)
    body = section.Close().Face().Revolve(occ.Axis((0, 0, 0), Z), 360)
    fin = occ.Box((32, -1, 1), (76, 1, 22))
    for k in range(24):
        body += fin.Rotate(occ.Axis((0, 0, 0), Z), 15 * k + 7.5)
    return body


if __name__ == "__main__":
    for draw in (casting, assembly, rotor):
        draw().WriteStep(str(Path(sys.argv[1]) / f"{draw.__name__}.step"))
