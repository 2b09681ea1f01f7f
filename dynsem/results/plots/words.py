"""Names from the data as text in a figure, and the choice of which of them to show."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from dynsem.errors import DynsemError, listing, suggest


def plain(text: object, width: int = 1000) -> str:
    """Text that matplotlib will not read as mathematics, in lines of at most `width` characters."""
    lines = [""]
    for piece in re.findall(r"[^ _]*[ _]|[^ _]+", " ".join(str(text).split())):
        for start in range(0, len(piece), width + 1):
            part = piece[start : start + width + 1]
            if lines[-1] and len((lines[-1] + part).rstrip()) > width:
                lines.append("")
            lines[-1] += part
    return "\n".join(line.rstrip() for line in lines).replace("$", r"\$")


def paired(first: object, second: object, width: int, between: str = " ") -> str:
    """On one line if there is room, and else each on its own."""
    whole = plain(f"{first}{between}{second}" if second else first, width)
    return whole if "\n" not in whole or not second else f"{plain(first, width)}\n{plain(second, width)}"


def short(text: object, width: int = 36) -> str:
    """As `plain`, where there is room for one line only."""
    whole = " ".join(str(text).split())
    return plain(whole if len(whole) <= width else f"{whole[: width // 2]}…{whole[-(width // 2) :]}")


def extent(text: str, size: float) -> tuple[float, float]:
    """The width and height in inches of what `plain` returned."""
    lines, font = text.replace(r"\$", "$").split("\n"), FontProperties(size=size)
    width = max(text_to_path.get_text_width_height_descent(line, font, False)[0] if line else 0.0 for line in lines)
    return width / 72, 1.25 * size * len(lines) / 72


def digits(value: float) -> str:
    """A number in as little room as shows its size."""
    if pd.isna(value):
        return "NA"
    size = abs(value)
    form = (
        ".2f"
        if size == 0 or 0.01 <= size < 10
        else ".1f"
        if 10 <= size < 100
        else ".0f"
        if 100 <= size < 1e6
        else ".2g"
    )
    return format(value + 0.0, form).replace("-", "\N{MINUS SIGN}")


def listed(given: Any) -> list[Any]:
    return list(given) if pd.api.types.is_list_like(given) else [given]


def choose(
    option: str, given: Any, known: Iterable[Any], most: int, usual: Iterable[Any] | None = None
) -> tuple[list[Any], str]:
    """Those of `known` that an option names, or else the first `most` of `usual`; and a sentence if some are left."""
    known = list(dict.fromkeys(known))
    if given is None:
        chosen = list(dict.fromkeys(known if usual is None else usual))
        first = "first " * (chosen[:most] == known[:most] and len(chosen) > most)
        chosen, remedy = chosen[:most], f"; choose with {option}="
    else:
        spelt = {str(each): each for each in known}
        chosen, first, remedy = [], "", ""
        for each in listed(given):
            if not pd.api.types.is_scalar(each) or each not in known and str(each) not in spelt:
                choices = f"Choose from {listing(known)}." if known != [None] else f"The fit has no {option}."
                near = suggest(each, known) if isinstance(each, str) else ""
                raise DynsemError(f"This plot has no '{each}' for {option}=.{near} {choices}")
            chosen.append(known[known.index(each)] if each in known else spelt[str(each)])
        if not (chosen := list(dict.fromkeys(chosen))):
            raise DynsemError(f"{option} is an empty list. Name at least one, or leave it out.")
    if len(chosen) == len(known):
        return chosen, ""
    return chosen, f"Showing {'the ' * bool(first)}{first}{len(chosen)} of {len(known):,} {option}{remedy}."


def row_name(row: Any) -> str:
    """A row of a parameter table, as it would be written."""
    return row.lhs if row.op == ":=" else f"{row.lhs} ~ 1" if row.op == "~1" else f"{row.lhs} {row.op} {row.rhs}"


def named_rows(table: pd.DataFrame, parameters: Any) -> pd.Series:
    """A mask of the rows of a parameter table that are named by label, by operator or as written."""
    spellings = [
        {row_name(row), row.label, row.op, *[f"{row.rhs} ~~ {row.lhs}"] * (row.op == "~~")} - {""}
        for row in table.itertuples()
    ]
    tight = [{str(each).replace(" ", "") for each in own} for own in spellings]
    wanted = {str(each).replace(" ", ""): each for each in listed(parameters)}
    if not wanted:
        raise DynsemError("parameters is an empty list. Name at least one, or leave it out.")
    for key, given in wanted.items():
        if not any(key in own for own in tight):
            raise DynsemError(
                f"parameters= names '{given}', which is not in the table.{suggest(given, set().union(*spellings))} "
                f"Give a label, an operator such as '=~', or a row such as '{row_name(next(table.itertuples()))}'."
            )
    return pd.Series([not own.isdisjoint(wanted) for own in tight], table.index)
