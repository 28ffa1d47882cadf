"""Write mesh files for the tests, and measure meshes that are arrays."""

import math

import numpy as np
import pytest

SQUARE = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], dtype=float)
FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]


def by_gmsh(path, version=4.1, binary=0, *, d=2, groups="all", order=1, mesh=None, **options):
    """Mesh two unit boxes side by side. They are the groups 7 and 8, and their ends 1 and 2."""
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("gmsh is not installed, or lacks a library")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes, top = gmsh.model.occ, d + 1
        add = shapes.addBox if d == 2 else lambda *a: shapes.addRectangle(*a[:5])
        parts = [(top, add(x, 0, 0, 1, 1, 1)) for x in (0, 1)]
        if groups != "unmerged":
            parts, _ = shapes.fragment(parts[:1], parts[1:])
        shapes.synchronize()
        at = {round(shapes.getCenterOfMass(*e)[0], 3): e[1] for e in gmsh.model.getEntities(d)}
        both = [tag for _, tag in parts]
        every = [
            (d, [at[0]], 1, "left wall"),
            (top, both, 9, "Ω"),
            (d, [at[2]], 2, "$right & co"),
            (d, [at[0], at[2]], 3, "ends"),
            (d, [at[1]], 4, ""),
            (top, both[:1], 7, "west"),
            (top, both[1:], 8, ""),
            (0, [gmsh.model.getEntities(0)[0][1]], 1, "corner"),
        ]
        for dimension, *group in every[: {"all": 8, "some": 2, "wall": 1}.get(groups, 0)]:
            gmsh.model.addPhysicalGroup(dimension, *group)
        settings = {"MeshSizeMin": 0.5, "MshFileVersion": version, "Binary": binary} | options
        for name, value in settings.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(top)
        gmsh.model.mesh.setOrder(order)
        if mesh:
            mesh(gmsh.model.mesh)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def by_hand(path, points=SQUARE, cells=((1, 2, 3), (1, 4, 3)), tags=None, others=()):
    """Write format 2.2 as text. `others` are rows of (type, group, nodes...)."""
    tags = tags or range(1, len(points) + 1)
    nodes = [" ".join(map(str, [tag, *point])) for tag, point in zip(tags, points, strict=True)]
    rows = [*others, *(({3: 2, 4: 4}[len(cell)], 0, *cell) for cell in cells)]
    elements = [
        " ".join(map(str, [i + 1, kind, 2, group, 1, *corners]))
        for i, (kind, group, *corners) in enumerate(rows)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += ["$Elements", len(elements), *elements, "$EndElements", ""]
    path.write_text("\n".join(map(str, lines)))
    return path


def size(mesh, rows):
    """The total length, area or volume of these simplices."""
    edges = mesh.points[rows[:, 1:]] - mesh.points[rows[:, :1]]
    grams = np.linalg.det(edges @ edges.transpose(0, 2, 1))
    return float(np.sqrt(grams).sum() / math.factorial(rows.shape[1] - 1))


def sizes(mesh):
    """The size of the whole, and that of each group, by marker."""
    cells = {m: size(mesh, mesh.cells[rows]) for m, rows in mesh.cell_groups.items()}
    facets = {m: size(mesh, rows) for m, rows in mesh.facet_groups.items()}
    return {"whole": size(mesh, mesh.cells)} | facets | cells
