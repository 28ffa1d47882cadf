"""Work through a long array a few rows at a time, so that no temporary is of its size."""

_ROWS = 2**15  # So many stay in the processor's cache.


def chunks(count: int) -> list[slice]:
    """Cut so many rows into chunks."""
    return [slice(first, first + _ROWS) for first in range(0, count, _ROWS)]
