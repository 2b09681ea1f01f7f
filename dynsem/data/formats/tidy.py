"""Text columns to numbers and dates, and missing-value codes to NaN.

A column that could be read in two ways stays text. It then troubles only a model that uses it.
"""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from dynsem.data.values.cells import (
    LARGEST_EXACT,
    MISSING,
    Coded,
    decode,
    distinct,
    in_doubt,
    is_numeric,
    read_number,
    readings,
)
from dynsem.data.values.columns import find_column
from dynsem.data.values.dates import mostly_times, read_dates
from dynsem.data.values.remarks import Remarks, counted
from dynsem.errors import DataError

MissingCodes: TypeAlias = float | str | Iterable[float | str]
NaValues: TypeAlias = MissingCodes | Mapping[str, MissingCodes]
"""What the option `na_values` takes."""

ON_CODES = "na_values made"
"""How the remark on them begins."""
_MINUTES_A_DAY = 1440


def is_text(column: pd.Series) -> bool:
    """Whether a column holds strings or other Python objects, and is not categorical."""
    return column.dtype.kind in "OSU" and not isinstance(column.dtype, pd.CategoricalDtype)


def _code_list(codes: object) -> list[object]:
    """One missing-value code or several, checked."""
    listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    for code in listed:
        if not isinstance(code, str) and read_number(code) is None:
            raise DataError(f"na_values takes numbers and text, such as [-999, 'skipped'], not {code!r}.")
    return [code.strip() if isinstance(code, str) else code for code in listed]


def _certain_number(value: object) -> float | None:
    """A value as a number, if the decimal mark makes no difference. '9,999' must wait until its column is settled."""
    numbers = {read_number(value, mark) for mark in ".,"} - {None}
    return numbers.pop() if len(numbers) == 1 else None


def _holds_code(column: pd.Series, codes: list[object]) -> np.ndarray:
    """Where a column holds one of the codes, be they given or stored as numbers or as text."""
    numbers = set()
    for code in codes:
        number = _certain_number(code)
        numbers.add(read_number(code) if number is None else number)
    numbers.discard(None)

    if is_numeric(column):
        # In single precision, -99.9 is another number than in double.
        precision = np.float32 if str(column.dtype).lower() == "float32" else float
        return np.isin(column.to_numpy(precision, na_value=np.nan), np.array(list(numbers), precision))

    positions, values = distinct(column)
    hits = [j for j, value in enumerate(values) if value in codes or _certain_number(value) in numbers]
    return np.isin(positions, hits)


def _without_categories(column: pd.Series, codes: list[object]) -> pd.Series:
    """A missing-value code must not keep its place among ordered categories, where it would count as a step."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    categories = column.cat.categories
    return column.cat.remove_categories(categories[_holds_code(categories.to_series(), codes)])


def _blank_codes(table: pd.DataFrame, codes_by_column: dict[Hashable, list[object]]) -> int:
    """Make the codes missing, in place, and count them."""
    total = 0
    for label, codes in codes_by_column.items():
        if not codes or table[label].dtype.kind in "Mm":
            continue

        column = table[label]
        try:
            is_code = _holds_code(column, codes)
        except DataError:  # a column of nested values holds no codes
            continue
        if not is_code.any():
            continue

        if column.dtype.kind in "iu" and column.abs().max() >= LARGEST_EXACT:
            column = column.astype(object)  # or NaN would make floats of long ids
        table[label] = _without_categories(column.mask(is_code), codes)
        total += int(is_code.sum())
    return total


def _numbers(text: Coded, numbers: np.ndarray) -> np.ndarray | None:
    """The column, from a number for each of its values: integers if it can be. None for ids too long for a float."""
    inexact = np.flatnonzero(np.abs(numbers) >= LARGEST_EXACT)
    if any(str(text.values[j]).isdigit() for j in inexact):
        return None

    column = decode(numbers, text.codes)
    is_whole = np.all(np.abs(column) < LARGEST_EXACT) and np.all(numbers == np.rint(numbers))
    return column.astype(np.int64) if is_whole else column


def _merged_spellings(text: Coded, numbers: np.ndarray) -> tuple[str, str] | None:
    """The first two values that are one number, such as 1.1 and 1.10."""
    is_repeat = pd.Series(numbers).dropna().duplicated()
    if not is_repeat.any():
        return None

    first, second = np.flatnonzero(numbers == numbers[is_repeat.idxmax()])[:2]
    return str(text.values[first]), str(text.values[second])


def _dates(column: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    """The column as dates or durations, or None if it must stay text."""
    try:
        local, offsets = read_dates(column, dayfirst)
    except DataError:
        return None
    if offsets is None:
        return local

    # One dtype cannot hold several offsets, and UTC would lose the local dates.
    has_one_offset = np.all(offsets == offsets[0]) and abs(offsets[0]) < _MINUTES_A_DAY
    if not has_one_offset:
        return None
    return local.dt.tz_localize(datetime.timezone(datetime.timedelta(minutes=offsets[0])))


def _settled_numbers(text: Coded, by_mark: dict[str, np.ndarray], trusted_mark: str) -> np.ndarray | None:
    """The values as numbers, unless they are none, or it is in doubt which they are."""
    doubt = in_doubt(by_mark)
    if doubt is None:
        return next(iter(by_mark.values()), None)

    # Other columns can show that a mark is a decimal one. That it groups thousands is for the user to say.
    if trusted_mark and trusted_mark in str(text.values[doubt]):
        return by_mark[trusted_mark]
    return None


def _convert(table: pd.DataFrame, decimal: str | None, dayfirst: bool | None, usual: str, remarks: Remarks) -> None:
    """Make numbers or dates of the text columns that are such, in place."""
    texts = {}
    for label in table.columns:
        if is_text(table[label]):
            with contextlib.suppress(DataError):  # nested values
                texts[label] = distinct(table[label])
    readings_of = {label: readings(text.values, decimal or ".,") for label, text in texts.items()}

    # A column that only one mark can read shows that mark to be the file's.
    shown_marks = {next(iter(by_mark)) for by_mark in readings_of.values() if len(by_mark) == 1}
    if decimal is None and "," in shown_marks:
        remarks.report.append("Commas in numbers are read as decimal marks.")
    marks = shown_marks or {usual}
    trusted_mark = marks.pop() if len(marks) == 1 else ""

    for label, text in texts.items():
        converted = None
        numbers = _settled_numbers(text, readings_of[label], trusted_mark)
        if numbers is not None:
            converted = _numbers(text, numbers)
            merged = None if converted is None else _merged_spellings(text, numbers)
            if merged:
                remarks.merged[str(label)] = merged
        elif mostly_times(text.values):
            converted = _dates(table[label], dayfirst)

        if converted is not None:
            table[label] = converted


def convert_columns(
    table: pd.DataFrame,
    labels: Sequence[Hashable],
    remarks: Remarks,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """A shallow copy with the text in some columns converted, such as items that came from one column of answers."""
    part = table[list(labels)].copy()
    _convert(part, decimal, dayfirst, "", remarks)

    table = table.copy(deep=False)
    for label in labels:
        table[label] = part[label]
    return table


def trim_text(table: pd.DataFrame) -> None:
    """Strip the text that came from a file, and blank the usual spellings of a missing value."""
    for label in table.columns:
        if is_text(table[label]):
            with contextlib.suppress(DataError):
                codes, values = distinct(table[label])
                kept = np.array([None if value in MISSING else value for value in values], dtype=object)
                table[label] = decode(kept, codes, None)


def tidy(
    table: pd.DataFrame,
    remarks: Remarks,
    *,
    na_values: NaValues | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    convert: bool = True,
    usual: str = "",
) -> pd.DataFrame:
    """A shallow copy with codes blanked and text converted. `usual` is the decimal mark that the file type implies."""
    table = table.copy(deep=False)

    codes: dict[Hashable, list[object]] = {}
    if isinstance(na_values, Mapping):
        for name, listed in na_values.items():
            codes[find_column(table, str(name), remarks, "na_values").name] = _code_list(listed)
    elif na_values is not None:
        codes = dict.fromkeys(table.columns, _code_list(na_values))

    # A code may be text that keeps its column from being numbers, or a number that shows only once converted.
    blanked = _blank_codes(table, codes)
    if convert:
        _convert(table, decimal, dayfirst, usual, remarks)
        blanked += _blank_codes(table, codes)

    if any(codes.values()):
        remarks.report.append(f"{ON_CODES} {counted(blanked, 'value')} missing.")
    return table
