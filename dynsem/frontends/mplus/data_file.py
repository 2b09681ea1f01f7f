"""The command DATA, and the option MISSING: the file as a table of numbers."""

from __future__ import annotations

import os
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd

from dynsem.data.formats.tidy import ON_CODES
from dynsem.data.read.tables import read_data
from dynsem.data.values.remarks import Remarks
from dynsem.errors import DataError, suggest
from dynsem.frontends.mplus.names import Names
from dynsem.frontends.mplus.script import Command, full_word
from dynsem.frontends.mplus.tokens import Cursor, Line

_OPTIONS = ("FILE", "FORMAT", "TYPE", "NOBSERVATIONS", "LISTWISE", "VARIANCES")
_ONLY_SETTING = {
    "FORMAT": ("FREE", "Save the data with spaces or commas between the values."),
    "TYPE": ("INDIVIDUAL", "dynsem needs one file with a row for each occasion."),
    "LISTWISE": (
        "OFF",
        "Dropping rows would join occasions that are not neighbours, and dynsem needs no complete ones.",
    ),
}
_MARKS = (".", "*")
_LONGEST_PATH = 1000


def read_table(command: Command, names: Names, folder: Path, notes: list[str]) -> tuple[pd.DataFrame, Path]:
    """The data, and the file that they were read from. It may add to `notes`."""
    options = command.options(_OPTIONS)
    for name, (setting, remedy) in _ONLY_SETTING.items():
        if name in options and not full_word(options[name].peek().text, [setting], shortest=3):
            raise options[name].line.error(f"dynsem takes only {name} = {setting}. {remedy}")
    if "FILE" not in options:
        raise command.heading.error("DATA names no file. Add 'FILE = name;'.")

    line = options["FILE"].line
    path = _find(command.text_of("FILE"), folder, line, notes)
    try:
        table = read_data(path, names=list(names), na_values=list(_MARKS))
    except DataError as error:
        raise DataError(str(line.error(str(error).replace("names=", "NAMES")))) from None

    # The marks are Mplus's own, and no option of the user's.
    remarks = Remarks.of(table)
    remarks.report = [fact for fact in remarks.report if not fact.startswith(ON_CODES)]
    table.attrs = {}
    remarks.attach(table)

    if "NOBSERVATIONS" in options:
        table = table.head(max(0, int(min(options["NOBSERVATIONS"].number(), len(table))))).copy()
    return table, path


def _find(written: str, folder: Path, line: Line, notes: list[str]) -> Path:
    """Where the path is of another machine, a file of that name beside the input file will do, in any letter case."""
    if not written or not written.isprintable() or len(written) > _LONGEST_PATH:
        raise line.error("FILE is not the name of a file.")
    path = folder / os.path.expanduser(written.replace("\\", "/"))
    if os.path.isfile(path):
        return path

    name = PureWindowsPath(written).name
    beside = os.listdir(folder)
    alike = [other for other in beside if other.casefold() == name.casefold() and os.path.isfile(folder / other)]
    if len(alike) != 1:
        hint = suggest(name, beside) or " Put it beside the input file."
        raise DataError(str(line.error(f"There is no data file '{written}'.{hint}")))
    if name != written:
        notes.append(
            f"There is no file '{written}', so '{alike[0]}' beside the input was read. Check that it is the same."
        )
    return folder / alike[0]


def blank_missing(table: pd.DataFrame, names: Names, setting: Cursor) -> None:
    """In place, for `MISSING = ALL (-999)` and `MISSING = y1-y3 (9 97-99) x (-1)`. '.' and '*' are always missing."""
    if setting.take(*_MARKS, "BLANK"):
        setting.finish()
        return

    while setting:
        listed = names.read(setting)
        codes = setting.bracketed()
        while codes:
            if not codes.take(",", *_MARKS):
                least, most = _code_range(codes)
                for name in listed:
                    numbers = pd.to_numeric(table[name], errors="coerce")
                    table[name] = table[name].mask(numbers.between(least, most), np.nan)


def _code_range(codes: Cursor) -> tuple[float, float]:
    """`9-12` and `-9--1` are ranges. In `9 -99` the hyphen is a sign, since it follows a space and touches its
    number."""
    least = codes.number()
    hyphen, following = codes.peek(), codes.peek(1)
    is_sign = hyphen.after_space and not following.after_space and following.kind == "number"
    if hyphen.text != "-" or is_sign:
        return least, least

    codes.next()
    most = codes.number()
    if most < least:
        raise hyphen.error(f"The range of missing values from {least:g} to {most:g} runs backwards.")
    return least, most
