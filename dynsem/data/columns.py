"""Finding a column by name."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from dynsem.errors import DataError, listing


def match_column(table: pd.DataFrame, name: str) -> Hashable | None:
    """The label of the column called `name`, or of the one that differs from it in letter case alone."""
    if name in table.columns:
        return name
    near = [label for label in table.columns if str(label).casefold() == name.casefold()]
    if len(near) > 1:
        raise DataError(f"'{name}' could be the column {listing(near)}. Write it as the data do.")
    return near[0] if near else None
