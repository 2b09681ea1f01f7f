"""The course of the search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

from dynsem.errors import DynsemError
from dynsem.results.plots.sheet import Sheet, point_style, styled

if TYPE_CHECKING:
    from dynsem.results.fit import Fit


@styled()
def history(fit: Fit) -> Figure:
    table, starts = fit.history, len(fit._solution.tried)
    if table.empty:
        raise DynsemError("The search took no step, so it has no history. Free a parameter, or raise max_iter.")
    sheet = Sheet(fit._solution, 2, (4.3, 3.0), columns=2)
    styles: dict[str, dict[str, Any]] = {
        phase: point_style(int(phase != "em")) | {"markersize": 3.5} for phase in table["phase"].unique()
    }
    for axes, column in zip(sheet.axes, ("loglik", "gradient"), strict=True):
        axes.plot(table.index, table[column], color="#BBBBBB", linewidth=0.8)
        for phase, own in table.groupby("phase", sort=False):
            axes.plot(own.index, own[column], linestyle="none", **styles[phase])
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_xlabel("Iteration")
    left, right = sheet.axes
    left.ticklabel_format(axis="y", useOffset=False, style="plain")
    left.set_ylabel("Log-likelihood")
    if (table["gradient"] > 0).any():
        right.set_yscale("log", nonpositive="mask")
        right.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        if table["gradient"].max() > 100 * table["gradient"].min():
            right.yaxis.set_minor_locator(NullLocator())
    right.set_ylabel("Largest score, in SDs")
    sheet.key([(phase.upper(), style | {"linestyle": "none"}) for phase, style in styles.items()])
    return sheet.finish("The score vanishes at a maximum.", f"This is the best of {starts} starts." * (starts > 1))
