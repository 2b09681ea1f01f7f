"""Where occasions stand on a plot's axis of time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from dynsem.results.plots.words import plain, short


class Timeline:
    """For rows with the columns `time` and `days`. Where time starts again each day, the days stand side by side."""

    def __init__(self, rows: pd.DataFrame, time: str, days: Sequence[str] = ()) -> None:
        times, self.name = rows[time], time
        self.dated = times.dtype.kind == "M"
        if self.dated:
            self.x = dates.date2num(times.dt.tz_localize(None).to_numpy())
        elif times.dtype.kind == "m":
            self.x, self.name = times.dt.total_seconds().to_numpy() / 3600, f"{time} (hours)"
        else:
            self.x = times.to_numpy(float)
        self.day, self.days = np.zeros(len(rows), np.intp), []
        self.whole = not self.dated and bool((self.x % 1 == 0).all())
        if days:
            self.day, values = pd.MultiIndex.from_frame(rows[list(days)]).factorize()
            spans = pd.Series(self.x).groupby(self.day).agg(["min", "max"]).to_numpy()
            if (spans[1:, 0] <= spans[:-1, 1]).any():
                steps = np.diff(self.x)
                step = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
                self.x = self.day + (self.x - self.x.min() + step) / (np.ptp(self.x) + 2 * step) - 0.5
                self.days, self.name = [", ".join(map(str, value)) for value in values], ", ".join(days)

    def broken(self, *columns: Any, rows: Any = slice(None)) -> list[np.ndarray]:
        """`x` and the columns, for some rows, with a gap in the line at each night."""
        nights = np.flatnonzero(np.diff(self.day[rows])) + 1
        return [np.insert(np.asarray(values, float), nights, np.nan) for values in (self.x[rows], *columns)]

    def mark(self, ax: Axes, inches: float) -> None:
        """Put the ticks on an axis of about this length."""
        if self.days:
            names = [short(day, 20) for day in self.days]
            step = math.ceil(len(names) / max(1, int(inches / (0.08 * max(map(len, names)) + 0.25))))
            ax.set_xticks(range(0, len(names), step), names[::step])
        elif self.dated:
            locator = dates.AutoDateLocator(minticks=2, maxticks=max(5, int(inches * 1.3)))
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, usetex=False))
        else:
            ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=self.whole))
        ax.set_xlabel(plain(self.name, int(12 * inches)))
