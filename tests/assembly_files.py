"""One assembly of two placed parts, written in each format as that format's manual lays it out."""

import itertools
from typing import NamedTuple

import h5py
import meshio
import numpy as np
from mesh_samples import lattice
from scipy.io import netcdf_file
from scipy.spatial.transform import Rotation

from rgnp_fast.geometry.meshes.cell_kinds import KINDS

REGIONS = "base", "tower"
# The edges of a second-order cell, in the order of each format.
RING = {n: [(i, (i + 1) % n) for i in range(n)] for n in (3, 4)}
EDGES_AS_NASTRAN = {
    "tetra10": [*RING[3], (0, 3), (1, 3), (2, 3)],
    "wedge15": [*RING[3], (0, 3), (1, 4), (2, 5), (3, 4), (4, 5), (5, 3)],
    "hexahedron20": [*RING[4], (0, 4), (1, 5), (2, 6), (3, 7), (4, 5), (5, 6), (6, 7), (7, 4)],
}
EDGES_AS_GMSH = {
    "tetra10": [(0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3)],
    "wedge15": [(0, 1), (0, 2), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (3, 5), (4, 5)],
    "hexahedron20": [
        *((0, 1), (0, 3), (0, 4), (1, 2), (1, 5), (2, 3)),
        *((2, 6), (3, 7), (4, 5), (4, 7), (5, 6), (6, 7)),
    ],
}
GMSH_TYPES = {"tetra": 4, "hexahedron": 5, "wedge": 6, "tetra10": 11, "hexahedron20": 17}
GMSH_TYPES |= {"wedge15": 18, "triangle": 2, "quad": 3}
# The corners of each numbered face, counted from 1.
ABAQUS_FACES = {
    4: ["123", "142", "243", "341"],
    6: ["123", "465", "1452", "2563", "3641"],
    8: ["1234", "5876", "1562", "2673", "3784", "4851"],
}
EXODUS_SIDES = {
    4: ["124", "234", "143", "132"],
    6: ["1254", "2365", "1463", "132", "456"],
    8: ["1265", "2376", "3487", "1584", "1432", "5678"],
}


class Part(NamedTuple):
    """A block of cells in its own axes, and where those lie."""

    local: np.ndarray
    cells: np.ndarray
    turn: Rotation
    origin: np.ndarray

    @property
    def points(self):
        return self.turn.apply(self.local) + self.origin


class Assembly:
    """A base with a tower on one end of it, turned and moved at random. `floor` is the base's underside."""

    def __init__(self, kind, seed):
        self.kind, self.rng = kind, (rng := np.random.default_rng(seed))
        self.corners = len(KINDS[kind].corners)
        a, b, c, height = rng.uniform(0.5, 2, 4).round(2)
        turn, origin = Rotation.random(random_state=rng), rng.uniform(-5, 5, 3)
        self.base = self._part((2, 2, 1), (2 * a, b, c), turn, origin)
        self.tower = self._part((1, 2, 2), (a, b, height), turn, origin + turn.apply([0, 0, c]))
        self.sizes = {"base": 2 * a * b * c, "tower": a * b * height, "floor": 2 * a * b}
        self.sizes[""] = self.sizes["base"] + self.sizes["tower"]
        self.points = np.r_[self.base.points, self.tower.points]
        self.cells = np.r_[self.base.cells, self.tower.cells + len(self.base.local)]
        self.groups = np.repeat([1, 2], [len(self.base.cells), len(self.tower.cells)])
        self.is_on_floor = np.r_[self.base.local[:, 2] == 0, np.zeros(len(self.tower.local), bool)]

    def _part(self, counts, sides, turn, origin):
        points, cells = lattice(self.kind, counts)
        points, same = np.unique(points, axis=0, return_inverse=True)
        order = self.rng.permutation(len(points))
        cells = self.rng.permutation(order.argsort()[same.ravel()[cells]])
        return Part(points[order] * sides, cells, turn, origin)

    def floor(self, faces=ABAQUS_FACES):
        """Each facet of it: its cell, which face of that it is, and its corners."""
        own = [[int(digit) - 1 for digit in face] for face in faces[self.corners]]
        every = itertools.product(range(len(self.cells)), enumerate(own, 1))
        found = [(cell, number, self.cells[cell, face]) for cell, (number, face) in every]
        return [row for row in found if self.is_on_floor[row[2]].all()]

    def ordered(self, edges):
        """The cells, with the nodes on their edges in another order."""
        own = [set(edge) for edge in KINDS[self.kind].further]
        further = [self.corners + own.index(set(edge)) for edge in edges.get(self.kind, [])]
        return self.cells[:, [*range(self.corners), *further]]

    def labels(self, count):
        """Numbers with gaps, in no order."""
        return 1 + self.rng.permutation(3 * count)[:count]

    def with_comments(self, lines, comment):
        lines = [own for line in lines for own in [line, *[comment] * (self.rng.random() < 0.1)]]
        return self.rng.choice(["\n", "\r\n"]).join(lines) + "\n"


def rows(values, count=8):
    """Lines of numbers, each of which goes on in the next."""
    return [
        ", ".join(map(str, values[at : at + count])) + "," for at in range(0, len(values), count)
    ]


def abaqus(path, assembly):
    rng, lines, placed = assembly.rng, ["*Heading", "a base, with a tower"], []
    kind = rng.choice(["C3D", "DC3D", "c3d"]) + str(assembly.cells.shape[1]) + rng.choice(["", "T"])
    for name, part in zip(REGIONS, (assembly.base, assembly.tower), strict=True):
        nodes, cells = assembly.labels(len(part.local)), assembly.labels(len(part.cells))
        lines.append(f'*Part, name="{name} part"')
        for some in np.array_split(np.arange(len(nodes)), 2):
            lines += [
                "*NODE",
                *(", ".join(map(repr, [int(nodes[i]), *part.local[i].tolist()])) for i in some),
            ]
        first, second = np.array_split(np.arange(len(cells)), 2)
        for some, option in ((first, f", ELSET={name}"), (second, "")):
            lines += ["*Element,", f"type={kind}{option}"]
            lines += [line for i in some for line in rows([cells[i], *nodes[part.cells[i]]])]
        lines += ["*Elset, elset=rest_of_it", *rows(cells[second])]
        lines += [f"*Elset, elset={name.upper()}", "rest_of_it", "*End Part"]
        axis = part.turn.as_rotvec()
        about = [*part.origin, *(part.origin + axis), np.degrees(np.linalg.norm(axis))]
        placed += [f'*Instance, name={name}-1, part="{name} part"', *rows(part.origin.tolist())]
        placed += [*rows(np.array(about).tolist()), "*End Instance"]
        if name == "base":
            floor = [(cells[cell], number) for cell, number, _ in assembly.floor()]
            by_nodes = ["*Nset, nset=floor, instance=base-1", *rows(nodes[part.local[:, 2] == 0])]
    by_faces = ["*Surface, type=ELEMENT, name=floor", *(f"base-1.{c}, S{n}" for c, n in floor)]
    lines += ["*Assembly, name=all", *placed, *(by_nodes, by_faces)[rng.integers(2)]]
    lines += ["*Node", "1, 9., 9., 9.", "*End Assembly", "*Step", "*Node Print", "NT", "*End Step"]
    cut = rng.integers(len(lines))
    path.with_name("rest.inc").write_text(assembly.with_comments(lines[cut:], "** a remark"))
    path.write_text(assembly.with_comments([*lines[:cut], "*Include, input=rest.inc"], "**"))


def nastran(path, assembly):
    rng, style = assembly.rng, assembly.rng.choice(["free", "large"])

    def card(name, *fields):
        texts = [
            f"{own:.10E}".replace("E-0", "-").replace("E+0", "+")
            if isinstance(own, float)
            else str(own)
            for own in fields
        ]
        if style == "free":
            return [
                ",".join([name if at == 0 else "+", *texts[at : at + 8]])
                for at in range(0, len(texts), 8)
            ]
        return [
            f"{name * (at == 0) + '*':8}" + "".join(f"{own:>16}" for own in texts[at : at + 4])
            for at in range(0, len(texts), 4)
        ]

    base, nodes, cards = assembly.base, assembly.labels(len(assembly.points)), []
    cards.append(
        card(
            "CORD2R",
            1,
            "",
            *(base.origin + base.turn.apply([[0, 0, 0], [0, 0, 1], [1, 0, 0]])).ravel(),
        )
    )
    lift = float(base.local[:, 2].max())
    cards.append(card("CORD2C", 2, 1, 0.0, 0.0, lift, 0.0, 0.0, lift + 1, 1.0, 0.0, lift))
    x, y, z = assembly.tower.local.T
    local = np.r_[base.local, np.c_[np.hypot(x, y), np.degrees(np.arctan2(y, x)), z]]
    cards += [card("GRID", n, 1 + (i >= len(base.local)), *local[i]) for i, n in enumerate(nodes)]
    name = {4: "CTETRA", 6: "CPENTA", 8: "CHEXA"}[assembly.corners]
    for i, (cell, group) in enumerate(
        zip(assembly.ordered(EDGES_AS_NASTRAN), assembly.groups, strict=True)
    ):
        cards.append(card(name, 1 + i, group, *nodes[cell]))
    for i, (_, _, corners) in enumerate(assembly.floor()):
        cards.append(card("CTRIA3" if len(corners) == 3 else "CQUAD4", 900 + i, 3, *nodes[corners]))
    lines = [line for i in rng.permutation(len(cards)) for line in cards[i]]
    path.write_text(
        assembly.with_comments(["SOL 101", "CEND", "BEGIN BULK", *lines, "ENDDATA"], "$ a remark")
    )


def gmsh(path, assembly):
    nodes, cells = assembly.labels(len(assembly.points)), assembly.ordered(EDGES_AS_GMSH)
    floor = np.array([corners for _, _, corners in assembly.floor()])
    # The base is in two entities, and the floor in two groups.
    first, second = np.array_split(cells[assembly.groups == 1], 2)
    blocks = [(3, assembly.kind, [1], first), (3, assembly.kind, [2], cells[assembly.groups == 2])]
    blocks += [
        (2, "triangle" if floor.shape[1] == 3 else "quad", [9, 3], floor),
        (3, assembly.kind, [1], second),
    ]
    lines = ["$PhysicalNames", "3", '3 1 "base"', '3 2 "tower"', '2 3 "floor"', "$EndPhysicalNames"]
    lines += ["$Comments", "a base, with a tower", "$EndComments"]

    def text(*values):
        return " ".join(map(str, values))

    if assembly.rng.random() < 0.5:
        listed = [
            (kind, group, cell)
            for _, kind, groups, own in blocks
            for cell in own
            for group in groups
        ]
        lines += [
            "$Nodes",
            str(len(nodes)),
            *(text(n, *x) for n, x in zip(nodes, assembly.points, strict=True)),
            "$EndNodes",
        ]
        lines += ["$Elements", str(len(listed))]
        lines += [
            text(i, GMSH_TYPES[k], 2, group, 1, *nodes[c])
            for i, (k, group, c) in enumerate(listed, 1)
        ]
        version = 2.2
    else:
        entities = sorted((dims, tag, groups) for tag, (dims, _, groups, _) in enumerate(blocks, 1))
        lines += [
            "$Entities",
            "0 0 1 3",
            *(text(tag, *[0] * 6, len(own), *own, 0) for _, tag, own in entities),
            "$EndEntities",
        ]
        lines += [
            "$Nodes",
            text(1, len(nodes), 1, nodes.max()),
            text(3, 1, 0, len(nodes)),
            *map(str, nodes),
        ]
        lines += [*(text(*x) for x in assembly.points), "$EndNodes"]
        total, count = len(cells) + len(floor), itertools.count(1)
        lines += ["$Elements", text(len(blocks), total, 1, total)]
        for tag, (dims, kind, _, own) in enumerate(blocks, 1):
            lines += [
                text(dims, tag, GMSH_TYPES[kind], len(own)),
                *(text(next(count), *nodes[c]) for c in own),
            ]
        version = 4.1
    path.write_text(
        "\n".join(["$MeshFormat", f"{version} 0 8", "$EndMeshFormat", *lines, "$EndElements\n"])
    )


def exodus(path, assembly):
    def names(*texts):
        return np.array([list(text.ljust(8, "\0")) for text in texts], "S1")

    cells, floor = assembly.ordered(EDGES_AS_NASTRAN).astype("i4") + 1, assembly.floor(EXODUS_SIDES)
    variables = {f"coord{c}": column for c, column in zip("xyz", assembly.points.T, strict=True)}
    variables |= {f"connect{k}": cells[assembly.groups == k] for k in (1, 2)}
    variables |= {
        "eb_prop1": np.int32([10, 20]),
        "eb_names": names(*REGIONS),
        "ss_names": names("floor"),
    }
    variables |= {
        "elem_ss1": np.int32([c + 1 for c, _, _ in floor]),
        "side_ss1": np.int32([s for _, s, _ in floor]),
    }
    kind = {4: "TETRA", 6: "WEDGE", 8: "HEX"}[assembly.corners] + str(cells.shape[1])
    if assembly.rng.random() < 0.5:
        with h5py.File(path, "w") as file:
            for name, values in variables.items():
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_(kind)
        return
    with netcdf_file(path, "w", version=2) as file:
        for name, values in variables.items():
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}{axis}", size)
            own = file.createVariable(
                name, values.dtype, [f"{name}{a}" for a in range(values.ndim)]
            )
            own[:], own.elem_type = values, kind


def through_meshio(path, assembly, key="group", **options):
    """With the groups 1 and 2, and 3 for the floor."""
    floor = np.array([corners for _, _, corners in assembly.floor()])
    blocks = [
        (assembly.kind, assembly.cells),
        ("triangle" if floor.shape[1] == 3 else "quad", floor),
    ]
    groups = [assembly.groups.astype("i4"), np.full(len(floor), 3, "i4")]
    meshio.write(path, meshio.Mesh(assembly.points, blocks, cell_data={key: groups}), **options)


def cells_alone(path, assembly, has_groups=False):
    data = {"group": [assembly.groups]} if has_groups else {}
    meshio.write(
        path, meshio.Mesh(assembly.points, [(assembly.kind, assembly.cells)], cell_data=data)
    )


def vtu_in_pieces(path, assembly):
    texts = []
    for group, part in enumerate((assembly.base, assembly.tower), 1):
        data = {"group": [np.full(len(part.cells), group)]}
        meshio.write(path, meshio.Mesh(part.points, [(assembly.kind, part.cells)], cell_data=data))
        texts.append(path.read_text())
    second = texts[1][texts[1].index("<Piece") :]
    path.write_text(texts[0][: texts[0].index("</UnstructuredGrid>")] + second)
