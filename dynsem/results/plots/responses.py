"""Impulse responses; in continuous time, lagged effects against elapsed time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dynsem.results.plots.sheet import NORMAL, STYLES, Sheet, band, line_style, rule, styled
from dynsem.results.plots.words import choose, extent, plain

if TYPE_CHECKING:
    from dynsem.results.fit import Fit


def _usual_horizon(fit: Fit) -> float:
    """In continuous time, long enough for the slowest root to fade to a sixteenth."""
    if fit._source.clock != "continuous":
        return 10
    roots = fit.eigenvalues()
    spans = 4 * roots["half_life"].where(np.isfinite(roots["half_life"]), roots["period"] / 2).dropna()
    return float(f"{spans.max():.1g}") if spans.max() > 0 else 10


@styled()
def impulse_response(
    fit: Fit,
    horizon: Any,
    impulses: Any,
    responses: Any,
    groups: Any,
    options: dict[str, bool],
    ax: Axes | None,
    most: int = 12,
) -> Figure:
    solution, source = fit._solution, fit._source
    table = fit.impulse_response(_usual_horizon(fit) if horizon is None else horizon, **options).sort_values(
        "horizon", kind="stable"
    )
    indicators = {row.target.name for row in solution.table.rows if row.op == "=~"} - set(table["impulse"])
    usual = [name for name in table["response"].unique() if name not in indicators]
    causes, some_causes = choose("impulses", impulses, table["impulse"], most)
    effects, some_effects = choose("responses", responses, table["response"], most, usual or None)
    shown, some_groups = choose("groups", groups, solution.counts.groups, STYLES)
    width = float(np.clip(9.0 / len(causes), 1.45, 3.4 if len(causes) > 1 else 5.5))
    labels = [plain(f"to {name}", 16) for name in effects]
    height = min(0.7 * width, max(1.3, 9 / len(effects)))
    sheet = Sheet(
        solution, len(causes) * len(effects), (width, height), columns=len(causes),
        ax=ax, narrow="impulses= and responses=", margin=(0.3 + max(extent(label, NORMAL)[0] for label in labels), 0.7),
    )  # fmt: skip
    if sheet.own:  # the layout makes no room for the width of a title
        sheet.figure.set_layout_engine("constrained", rect=(0, 0, 1 - 0.15 / sheet.figure.get_figwidth(), 1))
    continuous, cells = source.clock == "continuous", dict(list(table.groupby(["impulse", "response"], sort=False)))
    unit = source.unit.removeprefix("1 ") + "s" if source.unit.startswith("1 ") else f"units of {source.unit}"
    steps = f"Elapsed time{f' ({unit})' * bool(source.unit)}" if continuous else "Occasions later"
    steps += f" (steps of {source.unit})" * bool(source.unit and not continuous)
    for place, axes in enumerate(sheet.axes):
        i, j = divmod(place, len(causes))
        rule(axes)
        cell = cells.get((causes[j], effects[i]), table.iloc[:0])
        for k, group in enumerate(shown):
            own = cell[cell["group"] == group] if "group" in cell else cell
            marks = {"marker": "o", "markersize": 2.5} if len(own) <= (1 if continuous else 25) else {}
            band(axes, [own[name] for name in ("horizon", "est", "ci_lower", "ci_upper")], k, **marks)
        axes.xaxis.set_major_locator(MaxNLocator(int(1.6 * width), steps=[1, 2, 5, 10], integer=not continuous))
        axes.yaxis.set_major_locator(MaxNLocator(4 if width > 2 else 3, steps=[1, 2, 5, 10]))
        if i == 0:
            axes.set_title(plain(f"from {causes[j]}", int(10 * width)))
        if j == 0:
            axes.set_ylabel(labels[i], rotation=0, ha="right", va="center")
        if i == len(effects) - 1:
            axes.set_xlabel(plain(steps, int(11 * width)))
        else:
            axes.tick_params(labelbottom=False)
    if len(solution.counts.groups) > 1:
        sheet.key([(group, line_style(k)) for k, group in enumerate(shown)], source.keys.group)
    size = "an orthogonal innovation of one SD" if options["orthogonal"] else "one unit"
    size = "one SD" if options["standardized"] and not options["orthogonal"] else size
    what = f"The {'cumulative ' * options['cumulative']}effect of {size}{', in SDs' * options['standardized']}"
    return sheet.finish(
        what + (", with 95% bands." if table["se"].notna().any() else "; the fit has no errors for bands."),
        "Each panel has its own scale." * (len(sheet.axes) > 1),
        "Random effects stand at their means." * any(row.random for row in solution.table.rows),
        some_causes, some_effects, some_groups,
    )  # fmt: skip
