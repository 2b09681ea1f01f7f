"""Dates, clock times and times of day from text.

Every spelling is rewritten as ISO 8601 for pandas to parse. Left to itself, pandas would guess the order of day and
month, and might guess differently for each value.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynsem.data.cells import MISSING, distinct, first_place
from dynsem.errors import DataError

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:end]: j for j, name in enumerate(_MONTHS.split(), 1) for end in (3, 4, None)}
_CLOCK = r"(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d{1,2}(?::?\d\d)?)"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?{date}(?:(?:t|:|,?\s+){_CLOCK}\s*{_ZONE}?)?", re.I)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
        rf"(?P<first>\d{{1,2}})[-/.] ?(?P<other>\d{{1,2}})[-/.] ?{_YEAR}",
        rf"(?P<day>\d{{1,2}})\.?[- /]?(?P<name>[a-z]{{3,9}})\.?[- /]?{_YEAR}",
        r"(?P<name>[a-z]{3,9})\.? (?:(?P<day>\d{1,2}),? )?(?P<year>\d{4})",
        r"(?P<year>\d{4})[-m](?P<month>\d\d)",
        r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_TIME_OF_DAY = re.compile(rf"(?=\d+:){_CLOCK}", re.I)


def _parts(text: str) -> dict[str, Any] | None:
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            parts = found.groupdict()
            return parts if "name" not in parts or parts["name"].lower() in _MONTH_NUMBERS else None
    return None


def looks_like_time(value: Any) -> bool:
    return isinstance(value, str) and bool(_parts(value) or _TIME_OF_DAY.fullmatch(value))


def _clock(parts: dict[str, Any]) -> tuple[int, int, float]:
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    return hour, int(parts["minute"] or 0), float((parts["second"] or "0").replace(",", "."))


def _iso(parts: dict[str, Any], dayfirst: bool | None) -> str:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    day, month = parts.get("day") or 1, parts.get("month")
    if "first" in parts:
        day, month = (parts["first"], parts["other"]) if dayfirst else (parts["other"], parts["first"])
    elif "name" in parts:
        month = _MONTH_NUMBERS[parts["name"].lower()]
    elif "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    hour, minute, second = _clock(parts)
    return f"{year:04}-{int(month or 0):02}-{int(day):02} {hour:02}:{minute:02}:{second:09.6f}"


def _offset(zone: str) -> int:
    """Minutes east of UTC."""
    found = re.search(r"([-+])(\d{1,2}?):?(\d\d)?$", zone)
    return int(found[1] + "1") * (60 * int(found[2]) + int(found[3] or 0)) if found else 0


class _Text:
    """The distinct values of a text column, with the means to point at one."""

    def __init__(self, column: pd.Series) -> None:
        self.column = column
        self.codes, values = distinct(column)
        self.values = {j: str(value) for j, value in enumerate(values) if value not in MISSING}
        self.size = len(values)

    def quote(self, j: int) -> str:
        return f"'{self.values[j]}' in {first_place(self.column, self.codes, j)}"

    def unreadable(self, j: int) -> DataError:
        return DataError(
            f"Column '{self.column.name}' has {self.quote(j)}, which is not a date or time that can be read. "
            "Write it like 2024-01-31 14:30 or 2024-01-31 14:30+01:00, or declare it missing with na_values=."
        )

    def series(self, found: pd.Index) -> pd.Series:
        """The column, given a result for each of `values`."""
        position = np.full(self.size + 1, -1)
        position[list(self.values)] = np.arange(len(self.values))
        taken = found.array.take(position[self.codes], allow_fill=True)
        return pd.Series(taken, index=self.column.index, name=self.column.name)


def _day_comes_first(text: _Text, parts: dict[int, dict[str, Any]]) -> bool:
    pairs = {j: (int(part["first"]), int(part["other"])) for j, part in parts.items() if "first" in part}
    european = next((j for j, pair in pairs.items() if pair[0] > 12), None)
    american = next((j for j, pair in pairs.items() if pair[1] > 12), None)
    doubtful = next((j for j, pair in pairs.items() if pair[0] != pair[1]), None)
    if european is not None and american is not None:
        raise DataError(
            f"Column '{text.column.name}' has the day first in {text.quote(european)}, but the month first in "
            f"{text.quote(american)}. Write all its dates one way."
        )
    if european is None and american is None and doubtful is not None:
        raise DataError(
            f"The dates in column '{text.column.name}' could have the day or the month first, as "
            f"{text.quote(doubtful)}. Pass dayfirst=True or dayfirst=False."
        )
    return american is None


def _times_of_day(text: _Text) -> pd.Series:
    seconds = []
    for j, value in text.values.items():
        found = _TIME_OF_DAY.fullmatch(value)
        if not found or max((clock := _clock(found.groupdict()))[1:]) >= 60:
            raise text.unreadable(j)
        seconds.append(3600 * clock[0] + 60 * clock[1] + clock[2])
    return text.series(pd.to_timedelta(seconds, unit="s"))


def read_dates(column: pd.Series, dayfirst: bool | None = None) -> tuple[pd.Series, np.ndarray | None]:
    """Text as local date-times (timedeltas for times of day), and each row's minutes east of UTC if it says."""
    text = _Text(column)
    if text.values and _TIME_OF_DAY.fullmatch(next(iter(text.values.values()))):
        return _times_of_day(text), None
    spelled, parts = dict(text.values), {}
    for j, value in text.values.items():
        if not _ISO.fullmatch(value):
            if (part := _parts(value)) is None:
                raise text.unreadable(j)
            parts[j] = part
    if dayfirst is None:
        dayfirst = _day_comes_first(text, parts)
    spelled.update({j: _iso(part, dayfirst) for j, part in parts.items()})
    found = pd.to_datetime(list(spelled.values()), format="ISO8601", errors="coerce")
    if found.hasnans:
        raise text.unreadable(list(spelled)[int(found.isna().argmax())])
    zones = {j: _offset(part["zone"]) for j, part in parts.items() if part["zone"]}
    if not zones:
        return text.series(found), None
    if len(zones) < len(spelled):
        bare = next(j for j in spelled if j not in zones)
        raise DataError(
            f"Column '{column.name}' gives a time zone for {text.quote(next(iter(zones)))}, but none for "
            f"{text.quote(bare)}. Give one in every row, or in none."
        )
    offsets = np.zeros(text.size + 1)
    offsets[list(zones)] = list(zones.values())
    offsets[np.isin(np.arange(text.size + 1), list(zones), invert=True)] = offsets[next(iter(zones))]
    return text.series(found), offsets[text.codes]


def mostly_times(values: Sequence[Any]) -> bool:
    """Whether a column with these distinct values is meant to hold dates or times."""
    sample = [value for value in values[:50] if value not in MISSING]
    return 2 * sum(map(looks_like_time, sample)) >= max(len(sample), 1)
