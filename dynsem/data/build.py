"""Tables to a Panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynsem.data.columns import match_column
from dynsem.data.panel import Clock, Keys, Panel


def make_keys(
    subject: Any = None,
    day: Any = None,
    time: Any = None,
    group: Any = None,
    group_order: Any = None,
    interval: Any = None,
    duplicates: Any = None,
) -> Keys:
    days = () if day is None else (day,) if isinstance(day, str) else tuple(day)
    return Keys(subject, days, time, group, group_order and tuple(group_order), interval, duplicates)


def build_panel(
    table: pd.DataFrame,
    keys: Keys,
    *,
    modelled: Sequence[str],
    regressors: Sequence[str],
    clock: Clock,
    units: Sequence[str] = (),
    max_gap: int | None = None,
    levels: Mapping[str, tuple] | None = None,
    check: bool = True,
) -> Panel:
    def column(name: str) -> pd.Series:
        return table[match_column(table, name)]

    n = len(table)
    zero = np.zeros(n, np.intp)
    groups = (keys.group_order or tuple(column(keys.group).unique().tolist())) if keys.group else (None,)
    group = pd.Index(groups).get_indexer(column(keys.group)) if keys.group else zero
    first = np.argsort(group, kind="stable")
    subject, subjects = group.copy(), groups
    if keys.subject:
        subject[first], found = pd.factorize(column(keys.subject).iloc[first])
        subjects = tuple(found.tolist())
    day, days = zero, ((),)
    if keys.day:
        day, found = pd.MultiIndex.from_arrays([column(name) for name in keys.day]).factorize(sort=True)
        days = tuple(found.tolist())
    if keys.time:
        time = column(keys.time).to_numpy(float)
    else:
        time = pd.Series(zero).groupby([subject, day]).cumcount().to_numpy(float)
    subject_group = np.zeros(len(subjects), np.intp)
    subject_group[subject] = group
    source = np.lexsort((time, day, subject))
    subject, day, time = subject[source], day[source], time[source]
    restart = np.r_[True, (np.diff(subject) != 0) | (np.diff(day) != 0)]
    if clock == "grid":
        count = np.r_[np.where(restart[1:], 1, np.diff(time)), 1].astype(np.intp)
        owner = np.repeat(np.arange(n), count)
        past = np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
        subject, day, time = subject[owner], day[owner], time[owner] + past
        restart, source = restart[owner] & (past == 0), np.where(past == 0, source[owner], -1)
    columns = {
        name: np.where(source < 0, np.nan, column(name).to_numpy(float)[source]) for name in [*modelled, *regressors]
    }
    return Panel(keys, clock, columns, subject, restart, time, source, subjects, groups, subject_group, day, days)
