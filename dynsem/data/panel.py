"""Panel: a study as arrays, one row an occasion."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

Clock = Literal["grid", "continuous", "none"]
"""What a model needs of time: equal steps (lags), elapsed time (`d()`, components), or nothing."""


@dataclass(frozen=True)
class Keys:
    """The options that say who was measured when."""

    subject: str | None = None
    day: tuple[str, ...] = ()
    time: str | None = None
    group: str | None = None
    group_order: tuple[Any, ...] | None = None
    interval: str | float | None = None
    duplicates: str | None = None


@dataclass(frozen=True)
class Panel:
    """Occasions sorted by group, subject, day and time. On a grid, an absent occasion is a row of NaN."""

    keys: Keys
    clock: Clock
    columns: dict[str, np.ndarray]
    """float64 (rows,) for each variable, under the model's spelling of its name; NaN is missing."""
    subject: np.ndarray
    """intp (rows,): position in `subjects`; never decreases."""
    restart: np.ndarray
    """bool (rows,): the first row of a subject, or of a day."""
    time: np.ndarray
    """float64 (rows,), in units of `interval`, from an origin common to all subjects."""
    source: np.ndarray
    """intp (rows,): position of the row in the user's table, or -1 for an absent occasion."""
    subjects: tuple[Any, ...]
    groups: tuple[Any, ...]
    """The data's own values; (None,) without groups."""
    subject_group: np.ndarray
    """intp (subjects,): position in `groups`; never decreases."""
    day: np.ndarray
    """intp (rows,): position in `days`; 0 without days."""
    days: tuple[tuple[Any, ...], ...] = ((),)
    """The values of the day columns."""
    origin: Any = 0.0
    """What time 0 is on the user's scale: a number or a pandas Timestamp."""
    unit: Any = 1.0
    """What one unit of `time` is on the user's scale: a number or a pandas Timedelta."""
    dummies: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each categorical regressor, the names in `columns` of its dummies."""
    levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    """For each categorical column, its values; the first is a regressor's reference."""
    report: tuple[str, ...] = ()
    """Sentences for the summary: what was moved, merged, left out or recoded."""
    notes: tuple[str, ...] = ()
    """Sentences for `Fit.notes`: what looks wrong."""

    @property
    def n_rows(self) -> int:
        return len(self.subject)

    def labels(self) -> pd.DataFrame:
        """Subject, day and time of each row, under the user's column names and on the user's scale."""
        raise NotImplementedError
