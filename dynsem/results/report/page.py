"""A fit as HTML: a whole page, or a fragment for a notebook."""

from __future__ import annotations

import functools
import math
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import pandas as pd

from dynsem.data.formats.atomic import atomic_path
from dynsem.errors import DynsemError, warn
from dynsem.estimate.solution import Solution
from dynsem.kalman import threads
from dynsem.results import frames
from dynsem.results.arguments import FilePath
from dynsem.results.report import styles, tables
from dynsem.results.report.methods import methods
from dynsem.results.report.tables import text
from dynsem.results.result import Result
from dynsem.results.text.facts import data_facts, fit_facts, headline
from dynsem.results.text.summary import number

if TYPE_CHECKING:
    from dynsem.results.report.plots import Plot

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
"""The page may load and run nothing, whatever the names in the data are."""
_AMONG_THE_FACTS = ("npar", "ntotal", "logl", "aic", "bic")
_LACKING_LETTERS = "Matplotlib's font lacks some letters of these names. Choose another in rcParams['font.family']."


def fragment(result: Result) -> str:
    """The status, the notes, the facts and the estimates, for a notebook."""
    solution = result.solution
    facts = tables.facts([*data_facts(solution, result.context), *fit_facts(result)])
    estimates = f'<div class="long">{tables.estimates(result, frames.estimates(result))}</div>'
    content = _status(solution) + _notes(result) + facts + estimates
    return f'<div class="dynsem"><style>{styles.TABLES}</style>{content}</div>'


def write(result: Result, path: FilePath, standardized: bool, plots: bool) -> None:
    """Write the whole page. An earlier file stays until the new one is complete."""
    with atomic_path(path) as temporary, threads.limit(None):
        if Path(path).suffix.lower() not in ("", ".html", ".htm"):
            raise DynsemError(f"The report is a web page, so '{path}' should end in .html. A browser prints it as PDF.")
        temporary.write_text(_page(result, standardized, plots), encoding="utf-8", errors="replace")


def _page(result: Result, standardized: bool, plots: bool) -> str:
    solution = result.solution
    context = result.context
    standardizing = _standardizing(result, is_asked_for=standardized)
    standardized = standardized and standardizing.succeeded
    in_full = standardizing.frame if standardized else frames.estimates(result)

    diagrams = _diagrams(result, standardized) if plots else ""
    sections = {
        "Notes": _notes(result) or "<p>None.</p>",
        "Model": f"<pre>{text(textwrap.dedent(context.text).strip())}</pre>",
        "Results": diagrams + _main_results(result, standardizing),
        "Data": tables.facts(data_facts(solution, context)),
        "Estimates": (_status(solution) if _failed(solution) else "") + tables.estimates(result, in_full),
        "Fit": _fit_section(result),
        "Plots": _plots(result) if plots else _aside("This report was made without plots."),
        "Methods": f"<p>{text(methods(solution, context))}</p>",
    }

    title = _title(solution)
    links = " ".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    body = "\n".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>\n{content}</section>' for name, content in sections.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{styles.TABLES}{styles.PAGE}</style>
</head>
<body class="dynsem">
<h1>{title}</h1>
{_status(solution)}
<nav>{links}</nav>
{body}
</body>
</html>
"""


def _title(solution: Solution) -> str:
    if not solution.converged:
        return "dynsem report: NOT CONVERGED"
    if solution.flat.size:
        return "dynsem report: NOT IDENTIFIED"
    return "dynsem report"


def _failed(solution: Solution) -> bool:
    return not solution.converged or bool(solution.flat.size)


def _status(solution: Solution) -> str:
    """The headline, in a box whose colour says how far to trust the fit."""
    sentence = headline(solution)
    if _failed(solution):
        kind = "failed"
    elif solution.problems:
        kind = "doubtful"
        sentence += " But the estimates may not be trustworthy: read the notes."
    else:
        kind = "sound"
    return f'<p class="status {kind}">{text(sentence)}</p>'


def _notes(result: Result) -> str:
    items = "".join(f"<li>{text(note)}</li>" for note in result.notes)
    return f"<ul>{items}</ul>" if items else ""


def _aside(sentence: str) -> str:
    return f'<p class="aside">{text(sentence)}</p>'


Made = TypeVar("Made")


def _tried(make: Callable[[], Made], if_refused: str) -> tuple[Made | None, str]:
    """What is made, or None if this fit cannot have it; and as HTML the reason, and any warnings."""
    made, refusal = None, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            made = make()
        except DynsemError as error:
            refusal = _aside(f"{if_refused} {error}")

    messages = dict.fromkeys(str(warning.message) for warning in caught if issubclass(warning.category, UserWarning))
    shown = [message for message in messages if not message.startswith("Glyph ")]
    if len(shown) < len(messages):  # matplotlib warns once for each letter
        shown.append(_LACKING_LETTERS)
    return made, refusal + "".join(map(_aside, shown))


class _Attempt(NamedTuple):
    html: str
    succeeded: bool


def _attempt(make: Callable[[], str], if_refused: str) -> _Attempt:
    """A part of the page with its warnings beneath it, or why this fit cannot have it."""
    content, remarks = _tried(make, if_refused)
    return _Attempt((content or "") + remarks, content is not None)


class _Standardizing(NamedTuple):
    frame: pd.DataFrame
    """The estimates, with standardised ones if it succeeded."""
    succeeded: bool
    remarks: str
    """As HTML: the warnings, or why this fit has no standardised estimates."""


def _standardizing(result: Result, is_asked_for: bool) -> _Standardizing:
    """A failed fit has no main results, so it is standardised only on request."""
    frame, remarks = None, ""
    if is_asked_for or not _failed(result.solution):
        frame, remarks = _tried(
            lambda: frames.estimates(result, standardized=True), "There are no standardised estimates."
        )
    return _Standardizing(frames.estimates(result) if frame is None else frame, frame is not None, remarks)


def _main_results(result: Result, standardizing: _Standardizing) -> str:
    if _failed(result.solution):
        return _aside("This fit has no results to interpret. The notes say why.") + standardizing.remarks

    content = tables.main_results(result, standardizing.frame)
    if not content:
        return standardizing.remarks

    sentences = []
    if standardizing.succeeded:
        sentences.append(
            "Standardised values are in SDs of their own level. The other columns are in the data's units."
        )
    if any(row.random for row in result.solution.table.rows):
        sentences.append("A random coefficient shows its mean over subjects.")
    legend = f"<p>{text(' '.join(sentences))}</p>" if sentences else ""
    return f"<h3>Main results</h3>{content}{legend}{standardizing.remarks}"


def _fit_section(result: Result) -> str:
    solution = result.solution
    content = tables.facts(fit_facts(result))
    if not solution.converged:
        return _aside("These figures hold where the search stopped, not at a maximum. Do not compare them.") + content

    content += _attempt(lambda: _measures(result), "There are no further measures.").html
    if solution.table.dynamic and solution.likelihood is not None:
        content += _attempt(lambda: _diagnostics(result), "The residuals were not tested.").html
    return content


def _measures(result: Result) -> str:
    measures = frames.fit_measures(result, if_cheap=True)
    rows = [(name, _measure(name, value)) for name, value in measures.items() if name not in _AMONG_THE_FACTS]
    return tables.numbers(["Measure", "Value"], rows, "Further measures")


def _is_count(name: str) -> bool:
    return name == "lags" or "df" in name.split("_")


def _measure(name: str, value: float) -> str:
    if "pvalue" in name:
        return tables.pvalue(value)
    if _is_count(name) and math.isfinite(value):
        return f"{value:.0f}"
    return number(value)


def _diagnostics(result: Result) -> str:
    tests = frames.diagnostics(result)
    rows = [
        (test.variable, test.test, number(test.statistic), test.df, tables.pvalue(test.pvalue))
        for test in tests.itertuples()
    ]
    caption = f"Tests of the standardised residuals, to lag {tests.attrs['lags']}"
    return tables.numbers(["Variable", "Test", "Statistic", "df", "p"], rows, caption)


def _figure(plot: Plot) -> str:
    from dynsem.results.report.plots import picture

    attempt = _attempt(functools.partial(picture, plot), "Not drawn.")
    return f"<h3>{text(plot.title)}</h3>{attempt.html}"


def _diagrams(result: Result, standardized: bool) -> str:
    try:
        from dynsem.results.report.plots import diagrams
    except DynsemError:  # matplotlib is not installed, as the section of the plots will say
        return ""
    return "\n".join(map(_figure, diagrams(result, standardized)))


def _plots(result: Result) -> str:
    try:
        from dynsem.results.report.plots import further_plots
    except DynsemError as error:  # matplotlib is not installed
        message = f"The report lacks its plots. {error}"
        warn(message)
        return _aside(message)

    pictures = []
    lacking = []
    for plot in further_plots(result):
        if plot.needs_data and result.solution.likelihood is None:
            lacking.append(plot.title.lower())
        else:
            pictures.append(_figure(plot))

    asides = []
    if not result.solution.converged:
        asides.append(_aside("Plots that interpret the estimates are left out, as the fit did not converge."))
    if lacking:
        asides.append(_aside(f"The fit was saved without its data, so these plots are missing: {', '.join(lacking)}."))
    return "\n".join(asides + pictures)
