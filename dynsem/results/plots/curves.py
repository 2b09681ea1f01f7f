"""Components, and their sums and contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynsem.errors import DynsemError
from dynsem.model.table import Component, Var
from dynsem.results.plots.clock import Timeline
from dynsem.results.plots.sheet import BLUE, STYLES, Sheet, band, dots, line_style, point_style, rule, styled
from dynsem.results.plots.words import choose, plain

if TYPE_CHECKING:
    from dynsem.results.fit import Fit

_WIDTH, _POINTS = 7.0, 120
_BANDS = "Bands are pointwise 95% intervals that take the parameters as known."


def _fine(fit: Fit, times: Any, shared: bool) -> Any:
    """A shared curve is drawn between the observed times too, where these are few."""
    panel = fit._solution.panel
    seen = np.unique(panel.time)
    if times is not None or not shared or panel.clock != "continuous" or len(seen) > _POINTS:
        return times
    return panel.label_times(np.linspace(seen[0], seen[-1], _POINTS))


def _curves(ax: Axes, fit: Fit, table: pd.DataFrame, unit: str | None, chosen: list[Any]) -> bool:
    """A band for each of a few units, or a thin line for each of many. Returns whether there are bands."""
    panel = fit._solution.panel
    days = [name for name in panel.keys.day if name in table and table[name].notna().all()]
    if unit is not None and chosen != [None]:
        table = table[table[unit].isin(chosen)]
    line, few = Timeline(table, panel.labels().columns[-1], days), len(chosen) <= STYLES
    for k, name in enumerate(chosen):
        rows = np.ones(len(table), bool) if unit is None or name is None else (table[unit] == name).to_numpy()
        x, est, lower, upper = line.broken(*(table[c][rows] for c in ("est", "ci_lower", "ci_upper")), rows=rows)
        if few:
            band(ax, (x, est, lower, upper), k, linewidth=1.6, zorder=3, marker="o" if len(x) == 1 else "")
        else:
            ax.plot(x, est, color=BLUE, linewidth=0.6, alpha=0.45)
    line.mark(ax, _WIDTH)
    return few


def _column_of(fit: Fit, component: Component) -> str | None:
    """The column whose level this curve is: it enters whole, beside no intercept, regressor or other level."""
    table = fit._solution.table
    levels = {c.name for own in table.components for c in own if c.shared or "diffuse" in c.initial}
    paths = [row for row in table.rows if row.is_path and not row.absent]
    for name in {row.target.name for row in paths if row.source == Var(component.name)} & table.columns[0]:
        own = [row for row in paths if row.target.name == name and (not row.source or row.source.name in levels)]
        lagged = any(row.target.name == name and row.is_lagged for row in paths)
        if not lagged and all(r.source == Var(component.name) and r.value == 1 and not r.regressors for r in own):
            return name
    return None


def _data(ax: Axes, fit: Fit, component: Component, column: str, chosen: list[Any]) -> None:
    panel = fit._solution.panel
    curve = fit._solution.fitted.curves[component.name] if component.shared else None
    owner, units = (curve.instance[panel.subject], list(curve.labels)) if curve else (panel.subject, panel.subjects)
    labels = panel.labels()
    x, y = Timeline(labels, labels.columns[-1]).x, panel.columns[column]
    for k, unit in enumerate(chosen):
        own = owner == (0 if unit is None else units.index(unit))
        dots(ax, x[own], y[own], **point_style(k), alpha=0.25 if len(x) > 500 else 0.6, markersize=2.8)


@styled()
def components(fit: Fit, names: Any, units: Any, times: Any, derivative: int, ax: Axes | None) -> Figure:
    solution, keys = fit._solution, fit._source.keys
    known = {component.name: component for own in solution.table.components for component in own}
    if not known:
        raise DynsemError("This model has no components. Declare one with '::', or see plot_states() for its factors.")
    shown = choose("names", names, known, len(known))[0]
    tables = {n: fit.components(n, times=_fine(fit, times, known[n].shared), derivative=derivative) for n in shown}
    owners = {n: [None if pd.isna(unit) else unit for unit in table["unit"].unique()] for n, table in tables.items()}
    every = [unit for own in owners.values() for unit in own]
    wanted = choose("units", units, every, len(every))[0]
    sheet = Sheet(solution, len(shown), (_WIDTH + 1, 3.6 if len(shown) == 1 else 2.8), ax=ax, narrow="names=")
    notes = []
    for axes, (name, table) in zip(sheet.axes, tables.items(), strict=True):
        component, own = known[name], owners[name]
        chosen = [unit for unit in wanted if unit in own] or own
        per = {"subject": keys.subject or keys.group, "group": keys.group}.get(component.per, component.per)
        if not _curves(axes, fit, table, "unit", chosen):
            notes.append(f"'{name}' has a line for each {per}; for bands choose up to {STYLES} with units=.")
        else:
            notes.append(_BANDS)
            if len(own) > 1:
                sheet.key([(unit, line_style(k)) for k, unit in enumerate(chosen)], per, axes)
            if not derivative and not keys.day and (column := _column_of(fit, component)):
                _data(axes, fit, component, column, chosen)
                notes.append(f"Dots are '{column}'.")
        if derivative:
            rule(axes)
        notes.append(f"Showing {len(chosen)} of the {len(own)} curves of '{name}'." * (len(chosen) < len(own)))
        axes.set_title(plain(name + f", derivative {derivative}" * bool(derivative), 80))
    return sheet.finish(*notes, f"Showing {len(shown)} of {len(known)} components." * (len(shown) < len(known)))


def _formula(weights: Mapping[Any, float]) -> str:
    terms = [
        f"{'+' if weight >= 0 else '-'} {f'{abs(weight):g} ' * (abs(weight) != 1)}"
        + (f"{key[0]}[{key[1]}]" if isinstance(key, tuple) else key)
        for key, weight in weights.items()
    ]
    return " ".join(term.replace("-", "\N{MINUS SIGN}", term[0] == "-") for term in terms).removeprefix("+ ")


@styled()
def combination(fit: Fit, weights: Any, subjects: Any, times: Any, derivative: int, ax: Axes | None) -> Figure:
    solution, table = fit._solution, fit.combination(weights, times=times, derivative=derivative)
    key = fit._source.keys.subject or fit._source.keys.group
    key = key if key in table else None
    shared = {component.name for own in solution.table.components for component in own if component.shared}
    if key is None and all((each[0] if isinstance(each, tuple) else each) in shared for each in weights):
        table = fit.combination(weights, times=_fine(fit, times, True), derivative=derivative)
    chosen, some = choose("subjects", subjects, table[key] if key else [None], len(table))
    sheet = Sheet(solution, 1, (_WIDTH + 1, 3.6), ax=ax)
    axes = sheet.axes[0]
    bands = _curves(axes, fit, table, key, chosen)
    if derivative or min(weights.values()) < 0:
        rule(axes)
    if bands and key:
        sheet.key([(subject, line_style(k)) for k, subject in enumerate(chosen)], key, axes)
    axes.set_title(plain(_formula(weights) + f", derivative {derivative}" * bool(derivative), 80))
    return sheet.finish(
        _BANDS if bands else f"A line for each {key}; for bands choose up to {STYLES} with subjects=.", some
    )
