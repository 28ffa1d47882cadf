"""VTK's unstructured grids in XML: .vtu, the pieces of a .pvtu, and the first time of a .pvd.

meshio keeps only the last piece of a file, and refuses the version that Firedrake writes.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

import numpy as np

from ...errors import InputError
from .contents import OTHER_CELLS, Contents, Elements
from .markers import markers_among, names_among
from .markup import numbers_in, parsed, referred_to
from .pieces import joined

# By VTK's number for it, the kind of a cell of any order.
_KINDS = {
    1: "vertex",
    **dict.fromkeys((3, 21, 35, 68, 75), "line"),
    **dict.fromkeys((5, 22, 34, 69, 76), "triangle"),
    **dict.fromkeys((10, 24, 71, 78), "tetra"),
    **dict.fromkeys((8, 9, 23, 28, 70), "quad"),
    **dict.fromkeys((11, 12, 25, 29, 72), "hexahedral"),
}
_IF_SO_MANY_NODES = {(2, 1): "vertex", (4, 2): "line", (7, 3): "triangle"}
# Each takes a block and the most bytes that it may hold.
_UNPACKERS: dict[str, Callable[[bytes | memoryview, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, _: zlib.decompress(block),
    "vtkLZMADataCompressor": lambda block, _: lzma.decompress(block),
    "vtkLZ4DataCompressor": lambda block, most: _from_lz4(block, most),
}
_LISTS = ("Collection", "PUnstructuredGrid", "UnstructuredGrid")  # Each refers to later ones only.


def read_vtu(path: Path, warn: Callable[[str], None]) -> Contents:
    """Return what the file holds, with all its pieces."""
    if path.suffix.lower() == ".vtu":
        for other in (*path.parent.glob("*.pvtu"), *path.resolve().parent.parent.glob("*.pvtu")):
            _check_is_no_piece(path, other)
    return joined(_pieces(path, warn, _LISTS))


def _check_is_no_piece(path: Path, other: Path) -> None:
    try:
        sources = re.findall(r'Source="([^"]*)"', other.read_text(errors="replace"))
    except OSError:
        return
    paths = [(other.parent / source).resolve() for source in sources]
    if len(paths) > 1 and path.resolve().with_name(escape(path.name)) in paths:
        raise InputError(f"it is one of {len(paths)} pieces of a mesh. Read {other} instead.")


def _pieces(path: Path, warn: Callable[[str], None], kinds: tuple[str, ...]) -> list[Contents]:
    file = _File(path.read_bytes())
    kind = file.root.get("type", "")
    if kind not in kinds:
        raise InputError(f"it holds VTK's type {kind!r}, and a mesh needs an UnstructuredGrid")
    if kind == "UnstructuredGrid":
        return [_piece(file, piece, warn) for piece in file.root.iter("Piece")]
    entries = [*file.root.iter("Piece"), *file.root.iter("DataSet")]
    if len(times := {entry.get("timestep") for entry in entries}) > 1:
        warn(f"it holds {len(times)} times, and the mesh is that of the first")
    pieces = []
    for entry in entries:
        if entry.get("timestep") == entries[0].get("timestep"):
            with referred_to(part := path.parent / entry.get("Source", entry.get("file", ""))):
                pieces += _pieces(part, warn, _LISTS[_LISTS.index(kind) + 1 :])
    return pieces


def _piece(file: "_File", piece: Element, warn: Callable[[str], None]) -> Contents:
    points, cells = (int(piece.attrib[f"NumberOf{name}"]) for name in ("Points", "Cells"))
    if not cells:
        return Contents(np.empty((0, 3)), [])
    (given,) = piece.findall("Points/DataArray")
    coordinates, axes = file.array(given), int(given.get("NumberOfComponents") or 3)
    lists = file.arrays(piece.findall("Cells/DataArray"))
    nodes, ends, types = (lists[k].astype(np.int64) for k in ("connectivity", "offsets", "types"))
    if (len(coordinates), len(ends), len(types)) != (points * axes, cells, cells):
        raise InputError("it has a count in its header that does not fit its arrays")
    markers = markers_among(file.arrays(piece.findall("CellData/DataArray")), cells, warn)
    widths, elements = np.diff(ends, prepend=0), []
    if widths.min() < 0 or ends[-1] > len(nodes):
        raise InputError("the offsets of its cells do not fit their vertices")
    for key in np.unique(types << 32 | widths).tolist():
        code, width = divmod(key, 2**32)
        if (kind := _KINDS.get(code, _IF_SO_MANY_NODES.get((code, width)))) is None:
            raise InputError(OTHER_CELLS)
        rows = np.flatnonzero((types == code) & (widths == width))
        elements.append(Elements(kind, nodes[ends[rows, None] + range(-width, 0)], markers[rows]))
    names = names_among(file.arrays(file.root.findall("*/FieldData/DataArray")))
    return Contents(coordinates.reshape(points, axes).astype(float), elements, names)


class _File:
    """The XML of a file, and its arrays in any encoding."""

    def __init__(self, data: bytes) -> None:
        self._appended, self._is_raw = memoryview(b""), False
        if opening := re.search(rb"<AppendedData([^>]*)>\s*_", data):  # Raw data is no XML.
            if (end := data.rfind(b"</AppendedData>")) < 0:
                raise InputError("it is truncated: its appended data have no end")
            self._appended, self._is_raw = (
                memoryview(data)[opening.end() : end],
                b"raw" in opening[1],
            )
            data = data[: opening.start()] + b"</VTKFile>"
        self.root = parsed(data, "VTKFile")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._offsets = sorted(int(k.attrib["offset"]) for k in self.root.findall(".//*[@offset]"))

    def arrays(self, elements: list[Element]) -> dict[str, np.ndarray]:
        """Return those that hold numbers, by their names."""
        numeric = (k for k in elements if re.fullmatch(r"(U?Int|Float)\d+", k.get("type", "")))
        return {element.get("Name", ""): self.array(element) for element in numeric}

    def array(self, element: Element) -> np.ndarray:
        """Return the numbers of a DataArray in one row."""
        kind, encoding = self._type(element.attrib["type"]), element.get("format", "ascii")
        text = " ".join(filter(None, [element.text, *(child.tail for child in element)]))
        if encoding == "ascii":  # Text may have more digits than its type.
            return numbers_in(text, float if kind.kind == "f" else np.dtype(f"{kind.kind}8"))
        data: bytes | memoryview = text.encode()
        if encoding == "appended":
            start = int(element.attrib["offset"])
            data = self._appended[start : next((k for k in self._offsets if k > start), None)]
        if encoding != "appended" or not self._is_raw:  # A header may be padded on its own.
            data = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", bytes(data).strip())))
        return np.frombuffer(self._unpacked(data), dtype=kind)

    def _type(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder("<" if self._order == "<" else ">")

    def _unpacked(self, data: bytes | memoryview) -> bytes | memoryview:
        size = self._type(self.root.get("header_type", "UInt32"))
        count, compressor = int(np.frombuffer(data, size, 1)[0]), self.root.get("compressor")
        if not compressor:
            if size.itemsize + count > len(data):
                raise InputError("it has an array that is truncated")
            return data[size.itemsize : size.itemsize + count]
        if compressor not in _UNPACKERS:
            raise InputError(f"it is packed by {compressor}. Save it with ZLib, LZ4 or none.")
        _, most, _, *lengths = np.frombuffer(data, size, 3 + count).tolist()
        ends = np.cumsum([size.itemsize * (3 + count), *lengths])
        blocks = (data[ends[i] : ends[i + 1]] for i in range(count))
        return b"".join(_UNPACKERS[compressor](block, most) for block in blocks)


def _from_lz4(block: bytes | memoryview, most: int) -> bytes:
    try:
        import lz4.block  # Here, so that an environment without it reads all other files.
    except ImportError:
        raise InputError("it is packed by LZ4, which needs a package: pip install lz4") from None
    return bytes(lz4.block.decompress(block, uncompressed_size=most))
