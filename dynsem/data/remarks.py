"""What reading and arranging the data have to tell the user."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

_REPORT, _NOTES, _MERGED = "dynsem_report", "dynsem_notes", "dynsem_merged"


@dataclass
class Remarks:
    """Plain facts (`report`) and suspicions (`notes`). They travel with a table in its `attrs`."""

    report: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    merged: dict[str, tuple[str, str]] = field(default_factory=dict)
    """By column, two spellings that were read as one number. That matters only if the column holds labels."""

    @classmethod
    def of(cls, table: pd.DataFrame) -> Remarks:
        attrs = table.attrs
        return cls(list(attrs.get(_REPORT, ())), list(attrs.get(_NOTES, ())), dict(attrs.get(_MERGED, {})))

    def note_merged(self, column: pd.Series) -> None:
        """For a column of labels, say so if two of them were read as one number."""
        if column.dtype.kind in "iuf" and (pair := self.merged.get(str(column.name))):
            self.notes.append(
                f"'{column.name}' has both '{pair[0]}' and '{pair[1]}', which are one number and so count as one. "
                "If they are two, put a letter before the labels in the file."
            )

    def attach(self, table: pd.DataFrame) -> pd.DataFrame:
        for key, sentences in ((_REPORT, self.report), (_NOTES, self.notes)):
            if sentences:
                table.attrs[key] = tuple(dict.fromkeys(sentences))
        if self.merged:
            table.attrs[_MERGED] = dict(self.merged)
        return table


def counted(count: float | np.number, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
