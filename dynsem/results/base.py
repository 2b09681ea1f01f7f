"""What every part of Fit rests on."""

from __future__ import annotations

from dataclasses import dataclass

from dynsem.data.panel import Clock, Keys, Panel
from dynsem.estimate.solution import Solution


@dataclass(frozen=True)
class Source:
    """What was asked for, and what was done with the data; it outlives the data in a saved fit."""

    text: str
    """The model as written; for one given as matrices, its rows."""
    keys: Keys
    clock: Clock
    unit: str
    """What one unit of time is, in words; empty if it is 1."""
    report: tuple[str, ...] = ()
    data_notes: tuple[str, ...] = ()
    advice: tuple[str, ...] | None = None
    """Notes that need the data, once they have been worked out."""

    @classmethod
    def of(cls, text: str, solution: Solution) -> Source:
        panel = solution.panel
        return cls(text, panel.keys, panel.clock, _unit(panel), (*panel.report, *solution.fitted.report), panel.notes)


def _unit(panel: Panel) -> str:
    if panel.months:
        return f"{panel.months} month{'s' * (panel.months > 1)}"
    if not hasattr(panel.unit, "total_seconds"):
        return "" if panel.unit == 1 else f"{panel.unit:g}"
    seconds = panel.unit.total_seconds()
    size, word = next(
        ((s, w) for s, w in ((86400, "day"), (3600, "hour"), (60, "minute")) if seconds % s == 0), (1, "second")
    )
    return f"{seconds / size:g} {word}{'s' * (seconds != size)}"


class Base:
    _solution: Solution
    _source: Source
