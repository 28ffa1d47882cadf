"""What the formats in text and in XML have in common."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError


def decoded(data: bytes) -> str:
    """Return the text, as an editor on any system may have saved it."""
    from bs4 import UnicodeDammit  # Here, since it takes a while to load.

    return UnicodeDammit(data, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or ""


def parsed(text: bytes, root_tag: str) -> ElementTree.Element:
    """Return the root of a document, which must have this tag."""
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"it is truncated, or is no XML: {error}") from None
    if root.tag != root_tag:
        raise InputError(f"its XML begins with <{root.tag}>, and not with <{root_tag}>")
    return root


def numbers_in(text: str | bytes, kind: type | np.dtype) -> np.ndarray:
    """Return the numbers of a text, with white space between them."""
    if not text.strip():
        return np.empty(0, dtype=kind)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Older NumPy only warns, and stops reading.
        try:
            return np.fromstring(text, dtype=kind, sep=" ")
        except (ValueError, DeprecationWarning):
            raise InputError("it has an array with text that is no number of its type") from None


@contextmanager
def referred_to(path: Path) -> Iterator[None]:
    """Name the file that another refers to, in an error that comes from it."""
    try:
        yield
    except (OSError, InputError) as error:
        if isinstance(error, BlockingIOError):
            error.strerror = "it is locked by a program that has it open"
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"it refers to {path}: {cause}") from None
