"""Where the table stands in a text file or a sheet: its header, and the rows that are not data."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dynsem.data.cells import MISSING, is_number, is_numeric
from dynsem.data.dates import looks_like_time
from dynsem.data.remarks import Remarks, counted
from dynsem.errors import DataError

HEAD = 100
"""The header is sought in this many rows."""

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.I)

Rows = Sequence[Sequence[str]]


def _is_name(cell: str) -> bool:
    return cell not in MISSING and not is_number(cell) and not looks_like_time(cell)


def find_header(rows: Rows) -> int | None:
    """The row that holds the column names: the first with the most different words, if it is mostly words."""
    # NA is a usual name for negative affect.
    words = [len({cell for cell in row if _is_name(cell) or cell == "NA"}) for row in rows]
    real = [any(map(_is_name, row)) for row in rows]
    most = max((count for count, ok in zip(words, real, strict=True) if ok), default=0)
    best = [j for j, count in enumerate(words) if count == most and real[j]]
    if not best:
        return None
    header = best[0]
    for j in best[1:]:
        # A title can be as wide as a narrow table, but then an empty row sets it apart.
        if not any(rows[j - 1]) and all(map(_is_name, filter(None, rows[j]))):
            header = j
            break
    filled = max(sum(map(bool, row)) for row in rows[header:])
    return header if 2 * sum(map(_is_name, rows[header])) >= filled else None


def locate(rows: Rows, names: Sequence[str] | None, skip: int | None, remarks: Remarks) -> tuple[list[str], int]:
    """The column names, and the number of rows above the data. `rows` are the first ones after those skipped."""
    first = next((j for j, row in enumerate(rows) if any(row)), None)
    if first is None:
        raise DataError("It is empty." if not skip else f"Nothing is left of it after skip={skip}.")
    header = first if skip is not None else find_header(rows)
    if names is not None:
        if header is None or not _heads_numbers(rows[header], rows[header + 1 :]):
            return list(names), first
        remarks.report.append("names= replaces the header of the file.")
    elif header is None:
        raise DataError(
            f"It seems to have no header: its first row begins '{' '.join(rows[first][:5])}'. "
            "Name the columns with names=[...], or pass skip= the number of lines above the header (0 for none)."
        )
    if above := [row for row in rows[:header] if any(row)]:
        title = " ".join(filter(None, above[0]))[:40]
        remarks.report.append(f"Passed over {counted(len(above), 'line')} above the header, beginning '{title}'.")
    return list(names or rows[header]), header + 1


def _heads_numbers(row: Sequence[str], below: Rows) -> bool:
    """Whether a row has no numbers, and words above columns of numbers."""
    if any(cell not in MISSING and is_number(cell) for cell in row):
        return False
    for j, cell in enumerate(row):
        column = [other[j] for other in below if j < len(other) and other[j] not in MISSING]
        if _is_name(cell) and column and all(map(is_number, column)):
            return True
    return False


def name_columns(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Label the columns. One without a name goes by its position, or goes if it is empty too."""
    labels = [*names, *[""] * (table.shape[1] - len(names))]
    table = table.reindex(columns=range(len(labels)))
    kept = [j for j, label in enumerate(labels) if label or table[j].notna().any()]
    return table[kept].set_axis([labels[j] or f"col{j + 1}" for j in kept], axis=1)


def drop_footer(table: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """Leave out empty rows, remarks and totals below the data."""
    filled = table.notna().to_numpy()
    rows = np.flatnonzero(filled.any(axis=1))
    end = len(rows)
    while end > 1 and table.shape[1] > 1:
        row = rows[end - 1]
        j = int(filled[row].argmax())
        cell, above = table.iat[row, j], table.iloc[:row, j]
        if not isinstance(cell, str) or not _is_name(cell) or (above == cell).any():
            break
        alone = filled[row].sum() == 1 and all(map(is_number, above.dropna().iloc[:5]))
        if not alone and not _TOTAL.fullmatch(cell):
            break
        where = str(table.index.name).format(table.index[row])
        remarks.notes.append(f"Left out {where}, which begins '{cell[:40]}' and does not look like data.")
        end -= 1
    if end == 0:
        raise DataError("It has column names but no rows of data.")
    return table.iloc[: rows[end - 1] + 1]


def drop_empty_rows(table: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """Drop empty rows between the data, unless they could be missed occasions."""
    empty = table.isna().all(axis=1).to_numpy()
    if not empty.any():
        return table
    rest, rows = table[~empty], counted(empty.sum(), "empty row")
    # Where some column labels the rows, a missed occasion would have its label.
    for _, column in rest.items():
        if not column.hasnans and (not is_numeric(column) or column.is_monotonic_increasing):
            remarks.report.append(f"Passed over {rows}.")
            return rest
    remarks.report.append(f"Kept {rows} as missing values, since the file has no column that numbers its rows.")
    return table
