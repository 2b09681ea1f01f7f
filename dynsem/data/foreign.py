"""The files of other programs, each through its optional reader."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dynsem.data.cells import is_number, plain
from dynsem.data.columns import SHEET_ROW
from dynsem.data.layout import HEAD, drop_footer, locate, name_columns
from dynsem.data.remarks import Remarks, counted
from dynsem.data.tidy import trim_text
from dynsem.errors import DataError, listing, suggest

WORKBOOKS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd"}
READSTAT = {".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
ARROW = {".parquet": "parquet", ".pq": "parquet", ".feather": "feather"}
R_FILES = (".rds", ".rda", ".rdata")


def need(package: str, purpose: str) -> Any:
    """Import an optional package, or say how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise DataError(
            f"{purpose} needs the package {package}. Install it with 'pip install {package}', "
            """or get all file formats with 'pip install ".[files]"' in the dynsem folder."""
        ) from None


def _choose(tables: dict[str, pd.DataFrame], sheet: str | None, kind: str) -> pd.DataFrame:
    if sheet is not None:
        if str(sheet) not in tables:
            raise DataError(f"It has no {kind} named '{sheet}', only {listing(tables)}.{suggest(sheet, tables)}")
        return tables[str(sheet)]
    filled = {name: table for name, table in tables.items() if not table.empty}
    if len(filled) > 1:
        raise DataError(f"It has the {kind}s {listing(filled)}. Choose one with sheet=.")
    if not filled:
        raise DataError(f"It has no {kind} with data.")
    return next(iter(filled.values()))


def read_workbook(
    path: Path, remarks: Remarks, *, names: Sequence[str] | None, skip: int | None, sheet: str | None
) -> pd.DataFrame:
    engine = WORKBOOKS[path.suffix.lower()]
    need(engine, "Reading Excel files")
    with warnings.catch_warnings(), pd.ExcelFile(path, engine=engine) as book:
        warnings.simplefilter("ignore", UserWarning)  # about styles and other things that are not data
        wanted = [sheet] if sheet in book.sheet_names else book.sheet_names
        sheets = pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
    numeric = [name for name, cells in sheets.items() if any(c != "" and is_number(c) for c in cells.to_numpy().flat)]
    if sheet is None and len(sheets) > 1 and len(numeric) == 1:
        sheet = numeric[0]
        remarks.report.append(f"Read the sheet '{sheet}', the only one that holds numbers.")
    cells = _choose(sheets, sheet, "sheet")
    if errors := cells.isna().to_numpy().sum():
        remarks.report.append(f"Read {counted(errors, 'cell')} with an error such as #N/A or #DIV/0! as missing.")
    cells.index = pd.RangeIndex(1, len(cells) + 1, name=SHEET_ROW)
    cells = cells.iloc[skip or 0 :]
    head = [["" if pd.isna(cell) else str(plain(cell)) for cell in row] for row in cells.iloc[:HEAD].to_numpy()]
    labels, above = locate(head, names, skip, remarks)
    table = cells.iloc[above:].copy()
    if len(labels) != table.shape[1]:
        raise DataError(f"names= has {len(labels)} names, but the sheet has {table.shape[1]} columns.")
    trim_text(table)
    return name_columns(drop_footer(table, remarks), labels)


def read_readstat(path: Path, encoding: str | None) -> pd.DataFrame:
    """SPSS, Stata and SAS. Labelled values keep their numbers, and the file's own missing codes become NaN."""
    reader = getattr(need("pyreadstat", "Reading SPSS, Stata and SAS files"), f"read_{READSTAT[path.suffix.lower()]}")
    return reader(str(path), **({"encoding": encoding} if encoding else {}))[0]


def read_arrow(path: Path) -> pd.DataFrame:
    need("pyarrow", "Reading Parquet and Feather files")
    return getattr(pd, f"read_{ARROW[path.suffix.lower()]}")(path)


def _r_times(unit: str) -> Any:
    def construct(values: Any, attributes: Any) -> Any:
        numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
        times = pd.to_datetime(numbers, unit=unit)
        zone = next(iter(attributes.get("tzone", [""])), "")
        return (times.tz_localize("UTC").tz_convert(str(zone) or "UTC") if unit == "s" else times).array

    return construct


def read_r(path: Path, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    rdata = need("rdata", "Reading R files")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_times("D"), "POSIXct": _r_times("s")}
    single = path.suffix.lower() == ".rds"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a tibble, say, is read as the data frame that it also is
        found = (rdata.read_rds if single else rdata.read_rda)(
            path, constructor_dict=classes, default_encoding=encoding or "utf-8"
        )
    objects = {path.stem: found} if single else found
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    return _choose(frames, sheet, "data frame").rename(columns=str).reset_index(drop=True)
