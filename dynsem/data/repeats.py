"""Rows that repeat a subject, day and time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from dynsem.data.columns import find_column, place
from dynsem.data.keys import Keys
from dynsem.data.remarks import Remarks, counted
from dynsem.data.rows import Rows
from dynsem.data.spacing import show
from dynsem.errors import DataError, listing

_LISTED = 10

Merge = Callable[[np.ndarray], np.ndarray]
"""Takes a column of the table, and returns it with merged values in the rows that are kept."""


def _refusal(table: pd.DataFrame, keys: Keys, rows: Rows, again: np.ndarray) -> DataError:
    names = [name for name in (keys.subject or keys.group, *keys.day, keys.time) if name is not None]
    columns = {name: find_column(table, name, Remarks()) for name in names}
    lines = []
    for at in np.flatnonzero(again)[:_LISTED]:
        earlier, row = rows.source[at - 1 : at + 1]
        what = ", ".join(f"{name} {show(column.iloc[row])}" for name, column in columns.items())
        lines.append(f"    {what}: {place(table, earlier)} and {place(table, row)}")
    if again.sum() > _LISTED:
        lines.append(f"    and {again.sum() - _LISTED:,} more")
    lacking = [option for option, given in (("subject=", keys.subject), ("day=", keys.day)) if not given]
    hint = f"pass {' or '.join(lacking)}" if lacking else "add the column that tells them apart to day="
    return DataError(
        f"The data have {counted(again.sum(), 'row')} with the same {listing(names)} as another:\n"
        + "\n".join(lines)
        + f"\nPass duplicates='first', 'last' or 'mean' to keep one. If they are different occasions, {hint}."
    )


def settle_repeats(table: pd.DataFrame, keys: Keys, rows: Rows, remarks: Remarks) -> tuple[Rows, Merge | None]:
    """Keep one row for each time, as `duplicates` says."""
    again = ~rows.restart
    again[1:] &= rows.stamp[1:] == rows.stamp[:-1]
    if not again.any():
        return rows, None
    if keys.duplicates is None:
        raise _refusal(table, keys, rows, again)
    starts = np.flatnonzero(~again)
    kept = np.append(starts[1:], len(again)) - 1 if keys.duplicates == "last" else starts
    how = "their mean" if keys.duplicates == "mean" else f"the {keys.duplicates}"
    remarks.report.append(f"Found {counted(again.sum(), 'repeated row')}; of rows with the same time, {how} is kept.")

    def merge(values: np.ndarray) -> np.ndarray:
        ordered, merged = values[rows.source], values.copy()
        seen = ~np.isnan(ordered)
        counts = np.add.reduceat(seen.astype(float), starts)
        totals = np.add.reduceat(np.where(seen, ordered, 0), starts)
        merged[rows.source[starts]] = totals / np.where(counts > 0, counts, np.nan)
        return merged

    return rows.take(kept, rows.restart[starts]), merge if keys.duplicates == "mean" else None
