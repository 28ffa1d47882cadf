"""The numbers in a section of a Gmsh file, as text or binary. No count is trusted."""

from typing import Literal

import numpy as np

from ...errors import InputError
from ..arrays.simplices import Array, Indices
from .markup import numbers_in

Binary = tuple[Literal["<", ">"], int]
"""The byte order of a binary file, and the bytes of its size_t."""


class Numbers:
    """A reader that moves forward. `binary` is None for text."""

    def __init__(self, section: str, data: bytes, binary: Binary | None) -> None:
        self._section, self._binary, self._at = section, binary, 0
        self._data = np.frombuffer(data, dtype=np.uint8) if binary else self._parsed(data)

    def reals(self, count: int) -> Array:
        """Read doubles."""
        return np.asarray(self._take("f8", count), dtype=float)

    def integers(self, count: int) -> Indices:
        """Read ints."""
        return self.whole(self._take("i4", count))

    def sizes(self, count: int) -> Indices:
        """Read numbers of the type size_t."""
        return self.whole(self._take(f"u{self._binary[1] if self._binary else 8}", count))

    def size(self) -> int:
        """Read one size_t."""
        return int(self.sizes(1)[0])

    def leading_count(self) -> int:
        """Read the count that opens a section of version 2, which is text in binary files too."""
        if not self._binary:
            return self.size()
        line = self._data[:32].tobytes().partition(b"\n")[0]
        self._at = len(line) + 1
        if not line.strip().isdigit():
            raise self.error("does not begin with a count")
        return int(line)

    def tagged_points(self, count: int, width: int = 3) -> tuple[Indices, Array]:
        """Read rows of one int and so many doubles."""
        if self._binary:
            rows = self._take([("tag", "i4"), ("point", "f8", width)], count)
            return self.whole(rows["tag"]), np.asarray(rows["point"], dtype=float)
        rows = self.reals((1 + width) * count).reshape(-1, 1 + width)
        return self.whole(rows[:, 0]), rows[:, 1:]

    def remaining_integers(self) -> Indices:
        """Read ints up to the end of the section."""
        return self.integers((len(self._data) - self._at) // (4 if self._binary else 1))

    def finish(self) -> None:
        """Raise unless all has been read."""
        rest = self._data[self._at :]
        if len(rest.tobytes().strip() if self._binary else rest):
            raise self.error("holds more than its counts say")

    def whole(self, numbers: np.ndarray) -> Indices:
        """Return the numbers as integers, which they must be."""
        if np.any((numbers != np.rint(numbers)) | (np.abs(numbers) > 2**53)):
            raise self.error("has a count or a tag that is no integer, or does not fit its counts")
        return numbers.astype(np.int64)

    def too_short(self) -> InputError:
        """Return the error for a count that is too large."""
        return self.error("has a count in its header that the file cannot hold")

    def error(self, cause: str) -> InputError:
        """Return an error that names the section."""
        return InputError(f"its section ${self._section} {cause}")

    def _take(self, kind: str | list[tuple[object, ...]], count: int) -> np.ndarray:
        dtype = np.dtype(kind).newbyteorder(self._binary[0]) if self._binary else self._data.dtype
        length = count * (dtype.itemsize if self._binary else 1)
        if not 0 <= length <= len(self._data) - self._at:
            raise self.too_short()
        self._at += length
        return self._data[self._at - length : self._at].view(dtype)

    def _parsed(self, text: bytes) -> np.ndarray:
        try:
            return numbers_in(text, float)
        except InputError:
            raise self.error("holds text that is no number") from None
