"""The options that say who was measured when."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dynsem.data.cells import plain
from dynsem.errors import DataError, suggest

DAY = 86400.0
_SECONDS = {
    "ms millisecond": 1e-3,
    "s sec second": 1.0,
    "m min minute": 60.0,
    "h hr hour": 3600.0,
    "d day": DAY,
    "w wk week": 7 * DAY,
}
_MONTHS = {"mo month": 1, "q quarter": 3, "y yr year": 12}
_AMOUNT = re.compile(r"\s*(\d+\.?\d*|\.\d+)?\s*([A-Za-z]+)\s*")


@dataclass(frozen=True)
class Keys:
    """The options that say who was measured when."""

    subject: str | None = None
    day: tuple[str, ...] = ()
    time: str | None = None
    group: str | None = None
    group_order: tuple[Any, ...] | None = None
    interval: str | float | None = None
    """A number for numeric times; text such as '3h' for clock times."""
    duplicates: str | None = None


def _unit(word: str, units: dict[str, Any]) -> Any:
    for spellings, size in units.items():
        if word in spellings.split() or (len(word) > 2 and word.removesuffix("s") in spellings.split()):
            return size
    return None


def duration(interval: str) -> tuple[float, int]:
    """The seconds and the calendar months in an interval such as '3h' or '1 month'; one of the two is 0."""
    seconds, months = 0.0, 0.0
    if found := _AMOUNT.fullmatch(interval):
        amount, word = float(found[1] or 1), found[2].lower()
        if found[2] not in ("M", "MS"):  # months to pandas, but minutes and milliseconds in small letters
            seconds, months = amount * (_unit(word, _SECONDS) or 0), amount * (_unit(word, _MONTHS) or 0)
    else:
        try:
            seconds = pd.Timedelta(interval).total_seconds()
        except (ValueError, OverflowError):
            seconds = 0.0
    if not (1e-6 <= seconds < 9e9 or (0 < months <= 1200 and months.is_integer())):
        raise DataError(
            f"interval={interval!r} is not a length of time. Write it like '90min', '3h', '1 day' or '1 month'."
        )
    return seconds, int(months)


def _interval(interval: Any) -> str | float:
    if isinstance(interval, datetime.timedelta | np.timedelta64):
        interval = str(pd.Timedelta(interval))
    if isinstance(interval, str):
        try:
            interval = float(interval)
        except ValueError:
            duration(interval)
            return interval
    if isinstance(interval, bool) or not isinstance(interval, Real) or not 0 < float(interval) < math.inf:
        raise DataError(f"interval must be a positive number, or a length of time such as '3h', not {interval!r}.")
    return float(interval)


def _listed(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def make_keys(
    subject: Any = None,
    day: Any = None,
    time: Any = None,
    group: Any = None,
    group_order: Any = None,
    interval: Any = None,
    duplicates: Any = None,
) -> Keys:
    """Keys from the user's options, checked as far as they can be without the data."""
    days = () if day is None else _listed(day)
    roles = [("subject", subject), *(("day", name) for name in days), ("time", time)]
    for option, name in [*roles, ("group", group)]:
        if not isinstance(name, str) and (name is not None or option == "day"):
            raise DataError(f"{option} must be the name of a column, not {name!r}.")
    taken: dict[str, str] = {}
    for option, name in roles:
        if name in taken:
            hint = " For one row a day, pass it as time alone." if (taken[name], option) == ("day", "time") else ""
            raise DataError(f"'{name}' is given as {taken[name]} and again as {option}. Give it one role.{hint}")
        if name is not None:
            taken[name] = option
    for option, value, needed, present in (
        ("group_order", group_order, "group", group),
        ("interval", interval, "time", time),
        ("duplicates", duplicates, "time", time),
    ):
        if value is not None and present is None:
            raise DataError(f"{option}= needs {needed}=, the name of the {needed} column.")
    choices = ("first", "last", "mean")
    if duplicates is not None and (not isinstance(duplicates, str) or duplicates not in choices):
        raise DataError(
            f"duplicates must be 'first', 'last' or 'mean', not {duplicates!r}.{suggest(duplicates, choices)}"
        )
    order = None if group_order is None else tuple(map(plain, _listed(group_order)))
    return Keys(subject, days, time, group, order, None if interval is None else _interval(interval), duplicates)
