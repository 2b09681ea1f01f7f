"""`dynsem describe`."""

from __future__ import annotations

import argparse

import dynsem
from dynsem.cli import options

HELP = "Show compliance by subject, and means, SDs and correlations by variable."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    options.add_json(parser)
    parser.add_argument("--variables", nargs="+", metavar="COLUMN", help="by default, all numeric columns")
    options.add_options(parser, (*(name for name in options.KEYS if name != "group_order"), *options.READING))


def run(args: argparse.Namespace) -> int:
    found = dynsem.describe(args.data, args.variables, **options.keywords(args))
    if args.json:
        options.print_json({"subjects": found.subjects.reset_index(), "variables": found.variables.reset_index()})
    else:
        print(found.summary())
    return 0
