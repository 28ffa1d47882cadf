"""Abaqus's and CalculiX's .inp: parts and their instances, sets, surfaces and materials.

meshio keeps only the last part, places no instance, and puts sets on the wrong blocks.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError
from ..arrays.simplices import Array
from .contents import Contents, Elements, dimension_of
from .keywords import Keyword, keywords
from .markers import NONE

# The name of a type is its family, its count of nodes, and letters for its formulation.
_PLANE = "CPS|CPEG?|CG?AX|DC2D|DCAX|AC2D|ACAX|EMC2D|D?S|STRI|M3D|R3D|SFM3D|CPEG|WARP2D|F3D"
_LINES = "T[23]D|DCC?1D|AC1D|RB?[23]D|RAX|D?SAX|MAX|F2D|FAX"
_TYPES = {
    "tetra": r"(?:[A-Z]*C|Q)3D(4|10)",
    "triangle": rf"(?:{_PLANE})(3|6)5?",
    "line": rf"(?:{_LINES})(2|3)",
    "quadrilateral": rf"(?:{_PLANE})(4|8|9)",
    "hexahedral": r"(?:[A-Z]*C|Q)3D(8|20|27)",
    "prism": r"(?:[A-Z]*C|Q)3D(6|15)",
}
_BEAMS = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")
_WITHOUT_EXTENT = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING.|DASHPOT.|CONN[23]D2|D?GAP.*|DCOUP[23]D|JOINT.*|ITS.*|DRAG[23]D"
)
_FACES: dict[str, dict[str, tuple[int, ...]]] = {
    "tetra": {"S1": (0, 1, 2), "S2": (0, 1, 3), "S3": (1, 2, 3), "S4": (0, 2, 3)},
    "triangle": {f"{k}{i + 1}": (i, (i + 1) % 3) for k in "SE" for i in range(3)},
    "line": {"S1": (0,), "S2": (1,), "END1": (0,), "END2": (1,)},
}
_GENERATORS: tuple[str, ...] = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
_GENERATORS += ("SYMMETRICMODELGENERATION",)
_SIMPLICES = "vertex", "line", "triangle", "tetra"

Label = tuple[str, int]
"""An element: its instance in capitals, which is empty within a part, and its number."""
Corners = tuple[int, ...]


@dataclass
class _Scope:
    """A part, an instance, or what lies outside them. Names are in capitals."""

    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: dict[int, Corners] = field(default_factory=dict)
    sets: dict[str, list[Label]] = field(default_factory=dict)
    blocks: dict[str, list[Label]] = field(default_factory=dict)
    surfaces: dict[str, list[tuple[list[Label], str]]] = field(default_factory=dict)
    materials: dict[str, list[Label]] = field(default_factory=dict)

    def copy(self) -> "_Scope":
        """Return one that can be added to."""
        tables = self.sets, self.blocks, self.surfaces, self.materials
        own = ({name: list(items) for name, items in table.items()} for table in tables)
        return _Scope(dict(self.nodes), dict(self.elements), *own)  # type: ignore[arg-type]


def read_abaqus(path: Path, warn: Callable[[str], None]) -> Contents:
    """Return all instances in their places, or all parts if there is no instance."""
    model = _Model(warn)
    for keyword in keywords(path):
        try:
            model.read(keyword)
        except (ValueError, IndexError) as error:
            raise InputError(f"its {keyword} has a line that does not fit it ({error})") from None
    if model.scope is not model.top:
        raise InputError("it is truncated: a part or an instance has no end")
    return model.contents()


class _Model:
    """What has been read so far. `scope` is the one that the next keyword adds to."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.scope = self.top = _Scope()
        self._warn, self._parts, self._instances = warn, dict[str, _Scope](), {"": self.top}
        self._moves: dict[str, list[list[str]]] = {}
        self._has_quadrilaterals = False
        self._spelt: dict[str, str] = {}
        self._sections: list[tuple[_Scope, str, str]] = []

    def read(self, keyword: Keyword) -> None:
        """Take in one keyword with its lines."""
        name, options, scope = keyword.name, keyword.options, self.scope
        is_turned = name == "NODE" and options.get("SYSTEM", "R").upper() != "R"
        if name in _GENERATORS or is_turned or (name == "SYSTEM" and keyword.rows):
            raise InputError(
                f"its {keyword} computes nodes or elements. Write the file from Abaqus/CAE, "
                "which lists them."
            )
        if name == "PART":
            self.scope = self._parts[self._named(keyword["NAME"])] = _Scope()
        elif name == "INSTANCE":
            if (part := self._parts.get(keyword["PART"].upper())) is None:
                raise InputError(f"its {keyword} is of {keyword['PART']!r}, which is no part of it")
            self.scope = self._instances[key := self._named(keyword["NAME"])] = part.copy()
            self._moves[key] = keyword.rows
        elif name in ("ENDPART", "ENDINSTANCE"):
            self._assign_materials()
            self.scope = self.top
        elif name == "NODE":
            scope.nodes |= {int(k): _reals(place)[:3] for k, *place in keyword.rows}
        elif name == "ELEMENT":
            found = dict(self._elements(keyword))
            scope.elements |= found
            if "ELSET" in options:
                labels = scope.blocks.setdefault(self._named(options["ELSET"]), [])
                labels += [("", number) for number in found]
        elif name == "ELSET":
            labels = list(self._set(keyword))
            scope.sets.setdefault(self._named(keyword["ELSET"]), []).extend(labels)
        elif name == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            if "COMBINE" in options or "CROP" in options:
                self._warn(f"its surface {keyword['NAME']!r} is made of others, and is left out")
                return
            rows = [(self._labels(row[0]), "".join(row[1:2]).upper()) for row in keyword.rows]
            scope.surfaces.setdefault(self._named(keyword["NAME"]), []).extend(rows)
        elif name.endswith("SECTION") and {"ELSET", "MATERIAL"} <= set(options):
            self._sections.append((scope, options["ELSET"], self._named(options["MATERIAL"])))

    def contents(self) -> Contents:
        """Return the mesh. Its sets are numbered from 0."""
        self._assign_materials()
        scopes = self._instances if self._moves else self._instances | self._parts
        points, cells = [np.empty((0, 3))], dict[Label, Corners]()
        for key, scope in scopes.items():
            index = {k: i for i, k in enumerate(scope.nodes, sum(map(len, points)))}
            own = np.array([[*k, 0, 0, 0][:3] for k in scope.nodes.values()]).reshape(-1, 3)
            points.append(_placed(own, self._moves.get(key, [])))
            for number, corners in scope.elements.items():
                cells[key, number] = tuple(index.get(k, -1) for k in corners)
        blocks, names = _blocks(list(cells.values()), NONE), dict[tuple[int, str], int]()
        for marker, (name, members) in enumerate(self._groups(scopes, cells).items()):
            blocks += (own_blocks := _blocks(members, marker))
            names |= {(dimension_of(block.kind), name): marker for block in own_blocks}
        if self._has_quadrilaterals:
            blocks.append(Elements("quadrilateral", np.zeros((1, 4), dtype=int), np.array([NONE])))
        return Contents(np.concatenate(points), blocks, names)

    def _groups(
        self, scopes: dict[str, _Scope], cells: dict[Label, Corners]
    ) -> dict[str, list[Corners]]:
        """A name stands for its members in all instances, and INSTANCE.NAME for those in one."""

        def corners(key: str, labels: list[Label]) -> list[Corners]:
            try:
                return [cells[instance or key, number] for instance, number in labels]
            except KeyError as error:
                raise InputError(
                    f"a set has the element {error.args[0][1]}, and it has none"
                ) from None

        found: dict[str, dict[str, list[Corners]]] = {}
        for kind in ("sets", "blocks", "surfaces", "materials"):
            for key, scope in scopes.items():
                for name, items in getattr(scope, kind).items():
                    if kind == "materials" and any(
                        name in k.sets | k.blocks for k in scopes.values()
                    ):
                        continue
                    members = found.setdefault(name, {}).setdefault(key, [])
                    if kind == "surfaces":
                        for labels, side in items:
                            members += _faces(list(filter(None, corners(key, labels))), side, cells)
                    else:
                        members += corners(key, items)
        spelt = self._spelt
        groups = {
            spelt[name]: [k for own in by.values() for k in own] for name, by in found.items()
        }
        for name, by in found.items():
            groups |= {f"{spelt[k]}.{spelt[name]}": by[k] for k in by if k and len(by) > 1}
        for key, scope in scopes.items() if len(scopes) > 2 else ():
            if key and key not in found:
                groups[spelt[key]] = [cells[key, number] for number in scope.elements]
        return groups

    def _named(self, name: str) -> str:
        """Return a name's key. Abaqus ignores case, and the first spelling is kept."""
        self._spelt.setdefault(name.upper(), name)
        return name.upper()

    def _elements(self, keyword: Keyword) -> Iterator[tuple[int, Corners]]:
        name = keyword["TYPE"].upper()
        if _WITHOUT_EXTENT.fullmatch(name):  # Their sets must still be found.
            yield from ((int(row[0]), ()) for row in keyword.rows)
            return
        if "AX" in name:
            self._warn("it has axisymmetric elements, and is read as a plane mesh")
        kind, nodes = _type(name)
        if kind == "quadrilateral":
            self._has_quadrilaterals = True
            yield from ((int(row[0]), ()) for row in keyword.rows)
            return
        numbers = [int(k) for row in keyword.rows for k in row if k]
        rows = keyword.rows if _BEAMS.fullmatch(name) else None  # A beam may list one more node.
        if rows is None and len(numbers) % (1 + nodes):
            raise ValueError(f"{name} has {nodes} nodes")
        table = [k[: 1 + nodes] for k in rows] if rows else np.reshape(numbers, (-1, 1 + nodes))
        corners = [1, nodes] if kind == "line" else list(range(1, 2 + dimension_of(kind)))
        if len(corners) < nodes:
            self._warn("it has cells of second or higher order, which are read by their corners")
        for number, *own in np.array(table, dtype=int)[:, [0, *corners]].tolist():
            yield number, tuple(own)

    def _set(self, keyword: Keyword) -> Iterator[Label]:
        instance = keyword.options.get("INSTANCE", "").upper()
        if instance not in self._instances:
            raise InputError(f"its {keyword} lies in an instance that it does not have")
        known = self._instances[instance] if instance else self.scope
        for row in keyword.rows:
            if "GENERATE" in keyword.options:  # The range may pass over gaps in the numbering.
                numbers = range(int(row[0]), int(row[1]) + 1, int("".join(row[2:3]) or 1))
                is_short = len(numbers) <= len(known.elements)
                tried = numbers if is_short else known.elements
                yield from ((instance, k) for k in tried if k in numbers and k in known.elements)
            else:
                for item in filter(None, row):
                    yield from self._labels(f"{instance}.{item}" if instance else item)

    def _labels(self, item: str) -> list[Label]:
        """Return the elements that a number or the name of a set stands for, as in INSTANCE.SET."""
        instance, scope, name = "", self.scope, item.upper()
        head, _, rest = name.partition(".")
        if rest and head in self._instances and name not in scope.sets:
            instance, scope, name = head, self._instances[head], rest
        if name.isdigit():
            return [(instance, int(name))]
        if name not in scope.sets and name not in scope.blocks:
            raise InputError(f"it refers to the set {item!r}, which it has not defined by then")
        labels = scope.sets.get(name, []) + scope.blocks.get(name, [])
        return [(own or instance, number) for own, number in labels]

    def _assign_materials(self) -> None:
        """A section may come before its set."""
        for scope, elements, material in self._sections:
            if scope is self.scope:
                scope.materials.setdefault(material, []).extend(self._labels(elements))
        self._sections = [section for section in self._sections if section[0] is not self.scope]


def _type(name: str) -> tuple[str, int]:
    if beam := _BEAMS.fullmatch(name):
        return "line", 2 + (beam[1] == "2")
    for kind, pattern in _TYPES.items():
        if found := re.fullmatch(f"{pattern}(?:[A-Z]+5?)?", name):
            return kind, int(found[1])
    raise InputError(f"it has elements of the type {name}, which is no triangle or tetrahedron")


def _reals(texts: list[str]) -> list[float]:
    return [float(text.upper().replace("D", "E") or 0) for text in texts]


def _placed(points: Array, moves: list[list[str]]) -> Array:
    """Shift an instance, and then turn it about the axis through two points."""
    shift, turn = ([*_reals(row), *[0.0] * 7] for row in [*moves, [], []][:2])
    points, start, axis = points + shift[:3], np.array(turn[:3]), np.subtract(turn[3:6], turn[:3])
    if not turn[6]:
        return points
    rotation = Rotation.from_rotvec(turn[6] * axis / np.linalg.norm(axis), degrees=True)
    return np.asarray(start + rotation.apply(points - start))


def _faces(elements: list[Corners], side: str, cells: dict[Label, Corners]) -> list[Corners]:
    """Return that side of each element. With no side they are those that no other element has."""
    if side in ("SPOS", "SNEG"):
        return elements
    if side:
        try:
            return [tuple(k[i] for i in _FACES[_SIMPLICES[len(k) - 1]][side]) for k in elements]
        except KeyError:
            raise InputError(f"a surface names the side {side}, which its elements lack") from None

    def sides(every: list[Corners]) -> list[Corners]:
        return [tuple(sorted(k[:i] + k[i + 1 :])) for k in every for i in range(len(k))]

    counts = Counter(sides(list(cells.values())))
    return [face for face in sides(elements) if counts[face] == 1]


def _blocks(simplices: list[Corners], marker: int) -> list[Elements]:
    tables = (np.array([k for k in simplices if len(k) == i + 1]) for i in range(len(_SIMPLICES)))
    pairs = zip(_SIMPLICES, tables, strict=True)
    return [Elements(kind, rows, np.full(len(rows), marker)) for kind, rows in pairs if len(rows)]
