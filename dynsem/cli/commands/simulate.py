"""`dynsem simulate`."""

from __future__ import annotations

import argparse
import sys
from typing import Any

import dynsem
from dynsem.cli import options

HELP = "Simulate a study from a model whose text gives the values, and print or write the data."

_DESIGN = ("subjects", "occasions", "days", "compliance", "groups", "times", "regressors")


def _subjects(text: str) -> int | dict[str, int]:
    try:
        return {name: int(n) for name, n in (e.split("=") for e in text.split(","))} if "=" in text else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError("give a number, or one for each group, as in control=30,treated=50") from None


def _times(text: str) -> str | list[float]:
    try:
        return text if text == "random" else [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give 'random', or numbers as in 0,0.5,1,2,4") from None


def _groups(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else [word.strip() for word in text.split(",")]


def _regressor(text: str) -> tuple[str, str]:
    name, _, kind = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError("give a name and a kind, as in stress=normal")
    return name, kind


def add_design(parser: argparse.ArgumentParser, grid: bool) -> None:
    """With `grid`, the sizes take several values."""
    section = parser.add_argument_group("the design" + "; every combination of sizes is simulated" * grid)
    many: dict[str, Any] = {"nargs": "+"} if grid else {}
    section.add_argument("--subjects", type=_subjects, metavar="N", help="in each group, or as a=30,b=50", **many)
    section.add_argument("--occasions", type=int, metavar="N", help="for each subject, or on each day", **many)
    section.add_argument("--days", type=int, metavar="N", help="the process starts afresh each day", **many)
    section.add_argument("--compliance", type=float, metavar="SHARE", help="of occasions answered", **many)
    section.add_argument("--groups", type=_groups, help="their number, or names as in control,treated")
    section.add_argument("--times", type=_times, help="'random', or numbers as in 0,0.5,1,2,4")
    kinds = "normal, binary, subject_normal or subject_binary"
    section.add_argument("--regressors", type=_regressor, nargs="+", action="extend", metavar="NAME=KIND", help=kinds)


def design(args: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name in _DESIGN if (value := getattr(args, name)) is not None}
    return given | {"regressors": dict(given.get("regressors", ()))}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_json(parser)
    parser.add_argument("--output", metavar="FILE", help="write the data to a .csv, .tsv or .xlsx file")
    add_design(parser, grid=False)
    options.add_options(parser, ("initial", "std_lv", "seed"))


def run(args: argparse.Namespace) -> int:
    options.check_outputs([args.output], [args.model])
    table = dynsem.simulate(options.model_text(args.model), **design(args), **options.keywords(args))
    if args.output:
        dynsem.write_table(table, args.output)
    if args.json:
        options.print_json(table)
    elif not args.output:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    return 0
