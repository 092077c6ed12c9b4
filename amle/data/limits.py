"""How much data is accepted. Each limit is far above any fit, and is checked before the costly work."""

from amle.errors import DataError

MAX_FILE_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 50_000_000
MAX_SECTIONS = 1_000


def check_limit(source: str, count: int, limit: int, what: str) -> None:
    """Refuse a count of `what` that is over its limit."""
    if count > limit:
        raise DataError(
            f"{source} has {count:,} {what}, over the limit of {limit:,}. "
            "Keep only the columns and the period that the model needs, or thin the rows."
        )


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    check_limit(source, rows, MAX_ROWS, "rows")
    check_limit(source, columns, MAX_COLUMNS, "columns")
    check_limit(source, rows * columns, MAX_CELLS, "cells")
