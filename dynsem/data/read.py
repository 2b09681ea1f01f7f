"""Files to tables."""

from __future__ import annotations

from typing import Any

import pandas as pd

READ_OPTIONS = ("names", "na_values")


def read_data(path: Any, *, names: Any = None, na_values: Any = None) -> pd.DataFrame:
    """Read a data file."""
    return pd.read_csv(path, names=names, na_values=na_values, float_precision="round_trip")


def as_table(data: Any, **read_options: Any) -> pd.DataFrame:
    """The table for a path or a frame."""
    return data if isinstance(data, pd.DataFrame) else read_data(data, **read_options)
