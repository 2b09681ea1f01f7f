"""Networks, with their nodes on a circle."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from dynsem.errors import DynsemError
from dynsem.results.plots.arrows import Placer, arrow, bezier, sign_style
from dynsem.results.plots.sheet import INK, NORMAL, Sheet, styled
from dynsem.results.plots.words import choose, digits, extent, plain

if TYPE_CHECKING:
    from dynsem.results.fit import Fit

_NODE, _LOOP, _THICKEST, _MOST_NUMBERS = 0.11, 0.42, 4.0, 20
"""The radius of a node and the reach of its loop in inches, and the width of the strongest edge in points."""


def check_alpha(alpha: Any) -> None:
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) <= 1:
        raise DynsemError(f"alpha is a number between 0 and 1, such as 0.05, or 1 to show all, not {alpha!r}.")


def _controls(a: np.ndarray, b: np.ndarray, directed: bool) -> np.ndarray:
    """Of the curve from one node's rim to another's; a loop points away from the centre."""
    if np.array_equal(a, b):
        out = a / np.linalg.norm(a)
        side = np.array([-out[1], out[0]])
        near, far = 0.75 * _NODE, 1.15 * _LOOP
        return a + np.array([near * (out + side), far * out + 0.3 * side, far * out - 0.3 * side, near * (out - side)])
    middle = (a + b) / 2 + 0.12 * directed * np.array([b[1] - a[1], a[0] - b[0]])
    start, end = (at + 1.25 * _NODE * (middle - at) / np.linalg.norm(middle - at) for at in (a, b))
    return np.array([start, (start + 2 * middle) / 3, (end + 2 * middle) / 3, end])


class _Ring:
    """Places in inches. Names stand outside the circle, so that their length does not matter."""

    def __init__(self, names: list[str], loops: bool) -> None:
        angles = np.pi / 2 - 2 * np.pi * (np.arange(len(names)) - 0.5 * (len(names) % 2 == 0)) / len(names)
        out, self.radius = np.c_[np.cos(angles), np.sin(angles)], max(1.0, 0.19 * len(names))
        self.nodes = dict(zip(names, self.radius * out, strict=True))
        self.labels, self.boxes = [plain(name, 16) for name in names], Placer()
        self.centres = []
        for label, direction in zip(self.labels, out, strict=True):
            half = np.array(extent(label, NORMAL)) / 2
            centre = direction * (
                self.radius
                + (_LOOP + 0.12 + 0.3 * abs(direction[0]) + 0.08 * abs(direction[1]) if loops else _NODE + 0.06)
                + np.abs(direction) @ half
            )
            while self.boxes.clashes(centre, half):
                centre = centre + 0.05 * direction
            self.boxes.take(centre, half)
            self.centres.append(centre)
        for centre in self.nodes.values():
            self.boxes.take(centre, np.full(2, _NODE))
        self.low, self.high = self.boxes.bounds(0.3 if loops else 0.15)

    def draw(self, ax: Axes, edges: pd.DataFrame, largest: float, directed: bool, scale: float) -> int:
        """Returns how many edges lack their number."""
        for centre, label, at in zip(self.nodes.values(), self.labels, self.centres, strict=True):
            ax.add_patch(Circle(centre, _NODE, facecolor="#EEEEEE", edgecolor=INK, zorder=3))
            ax.text(at[0], at[1], label, ha="center", va="center", fontsize=NORMAL * scale, color=INK)
        placer, curves = self.boxes.copy(), []
        for edge in edges.iloc[np.argsort(edges["est"].abs().to_numpy())].itertuples():
            controls = _controls(self.nodes[edge.source], self.nodes[edge.target], directed)
            strength, style = abs(edge.est) / largest, sign_style(edge.est)
            width = 1.2 if edge.source == edge.target else 0.4 + (_THICKEST - 0.4) * strength
            if len(edges) > _MOST_NUMBERS and edge.source != edge.target:
                style["color"] = 1 - (1 - np.array(to_rgb(style["color"]))) * min(1.0, 0.3 + strength)
            arrow(ax, controls, int(directed), width, scale, f"{edge.source} -> {edge.target}", **style)
            curves.append((bezier(controls), digits(edge.est), edge.source == edge.target))
            placer.cross(curves[-1][0])
        few = sum(not loop for _, _, loop in curves) <= _MOST_NUMBERS
        placed = [(few or loop) and placer.label(ax, points, text, scale, loop) for points, text, loop in curves[::-1]]
        return placed.count(False)


@styled()
def network(fit: Fit, kind: str, standardized: bool, alpha: float, groups: Any, ax: Axes | None) -> Figure:
    check_alpha(alpha)
    solution, table = fit._solution, fit.network(kind, standardized=standardized)
    shown, some = choose("groups", groups, solution.counts.groups, 4)
    names, directed = list(dict.fromkeys([*table["source"], *table["target"]])), kind == "temporal"
    table = table[table["group"].isin(shown)] if "group" in table else table
    kept = table[~(table["pvalue"] > alpha) & table["est"].notna()]
    lags = sorted(table["lag"].unique()) if directed and len(table) else [0]
    panels = [(group, lag) for group in shown for lag in lags]
    ring = _Ring(names, bool((table["source"] == table["target"]).any()))
    size = ring.high - ring.low
    sheet = Sheet(solution, len(panels), (size[0] + 0.1, size[1] + 0.4), columns=2, ax=ax, narrow="groups=")
    # Autoregressions are usually much the largest, and would leave all other edges hairlines; they get a number.
    across = kept[kept["source"] != kept["target"]]
    largest, bare = float(np.abs(across["est"].to_numpy()).max(initial=0.0)) or 1.0, 0
    for axes, (group, lag) in zip(sheet.axes, panels, strict=True):
        own = kept[kept["group"] == group] if "group" in kept else kept
        scale = sheet.canvas(axes, ring.low, ring.high)
        bare += ring.draw(axes, own[own["lag"] == lag] if directed else own, largest, directed, scale)
        title = {"between": "Between subjects"}.get(kind, kind.capitalize()) + f", lag {lag}" * (lags not in ([0], [1]))
        axes.set_title(plain(title + f", {fit._source.keys.group} = {group}" * (group is not None), int(11 * size[0])))
    what = "drift coefficients" if lags == [0] else "lagged effects"
    what = f"{'standardised ' * standardized}{what}" if directed else "partial correlations"
    untested = kept["pvalue"].isna().sum() if alpha < 1 else 0
    return sheet.finish(
        f"Edges are {what}: solid blue if positive, dashed orange if negative.",
        f"Between nodes, width grows with size, up to {digits(largest)}." * bool(len(across)),
        f"Of {len(table)} edges, {len(table) - len(kept)} with p > {alpha} are left out; "
        "alpha=1 shows all." * (len(kept) < len(table)),
        f"Edges without a test ({untested}) are all drawn." * bool(untested),
        "network() has the numbers that find no room here." * bool(bare), some,
    )  # fmt: skip
