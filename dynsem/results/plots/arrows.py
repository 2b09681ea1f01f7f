"""Curved arrows, and room for their numbers. Places are in inches."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from dynsem.results.plots.sheet import BLUE, INK, RED, SMALL
from dynsem.results.plots.words import extent

_POINTS = 61
_ALONG = sorted(range(7, _POINTS - 7), key=lambda k: abs(k - 0.55 * _POINTS))


def bezier(controls: np.ndarray) -> np.ndarray:
    """Points along the cubic curve with these four control points."""
    t = np.linspace(0, 1, _POINTS)[:, None]
    return np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]) @ controls


def sign_style(value: float) -> dict[str, Any]:
    return {"color": RED, "dashed": True} if value < 0 else {"color": BLUE, "dashed": False}


def arrow(
    ax: Axes, controls: np.ndarray, heads: int, width: float, scale: float, name: str, color: Any, dashed: bool = False
) -> None:
    """The heads are drawn apart from the shaft, so that they are neither dashed nor blunted by its width."""
    points, head = bezier(controls), (5.5 + 1.3 * width) / 72
    shaft = np.ones(len(points), bool)
    for ordered in (points, points[::-1])[:heads]:
        tip, away = ordered[-1], np.linalg.norm(ordered - ordered[-1], axis=1)
        base = ordered[np.flatnonzero(away >= min(head, away.max()))[-1]]
        back = (base - tip) / np.linalg.norm(base - tip)
        ax.add_patch(
            FancyArrowPatch(
                path=Path([tip + 2 * head * back, tip]), arrowstyle="-|>,head_length=1,head_width=0.42", color=color,
                mutation_scale=72 * head * scale, linewidth=0, zorder=2.5, in_layout=False,
            )
        )  # fmt: skip
        shaft &= np.linalg.norm(points - tip, axis=1) > 0.3 * head
    ax.plot(
        *points[shaft].T, color=color, linewidth=width * scale, linestyle=(0, (3, 1.5)) if dashed else "-", gid=name,
        solid_capstyle="butt", in_layout=False, clip_on=False,
    )  # fmt: skip


class Placer:
    """Remembers the boxes that are taken and the lines that are drawn."""

    def __init__(self) -> None:
        self.centres, self.halves, self.lines = np.zeros((0, 2)), np.zeros((0, 2)), np.zeros((0, 2))

    def copy(self) -> Placer:
        other = Placer()
        other.centres, other.halves, other.lines = self.centres, self.halves, self.lines
        return other

    def take(self, centre: Any, half: Any) -> None:
        self.centres, self.halves = np.vstack([self.centres, centre]), np.vstack([self.halves, half])

    def cross(self, points: np.ndarray) -> None:
        self.lines = np.vstack([self.lines, points])

    def clashes(self, centres: np.ndarray, half: Any) -> Any:
        """For each of the centres (..., 2), whether a box there would touch one that is taken."""
        return (np.abs(centres[..., None, :] - self.centres) < self.halves + half).all(axis=-1).any(axis=-1)

    def bounds(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        corners = np.vstack([self.centres - self.halves, self.centres + self.halves, self.lines])
        return corners.min(axis=0) - margin, corners.max(axis=0) + margin

    def room(self, points: np.ndarray, text: str, beside: bool = False) -> np.ndarray | None:
        """Take the free place on a line that covers least of other lines; with `beside`, one beyond a loop's tip."""
        half, places = np.array(extent(text, SMALL - 0.5)) / 2 + [0.025, 0.008], points[_ALONG]
        if beside:
            out = points[_POINTS // 2] - (points[0] + points[-1]) / 2
            out /= np.linalg.norm(out)
            places = points[None, _POINTS // 2] + out * (np.abs(out) @ half + 0.02)
        if not len(places := places[~self.clashes(places, half)]):
            return None
        # The nearer another line passes, the more it counts, as the number might be taken for that line's.
        reach = half + 0.1
        near = self.lines[
            ((self.lines > places.min(axis=0) - reach) & (self.lines < places.max(axis=0) + reach)).all(1)
        ]
        every, own = (
            (1 - (np.abs(places[:, None] - x) / reach).max(axis=-1)).clip(0).sum(axis=1) for x in (near, points)
        )
        self.take(best := places[np.argmin((every - own).round(1))], half)
        return best

    def label(self, ax: Axes, points: np.ndarray, text: str, scale: float, beside: bool = False) -> bool:
        if (at := self.room(points, text, beside)) is not None:
            number(ax, at, text, scale)
        return at is not None


def number(ax: Axes, at: np.ndarray, text: str, scale: float) -> None:
    ax.text(
        at[0], at[1], text, ha="center", va="center", fontsize=(SMALL - 0.5) * scale, color=INK, zorder=4,
        bbox={"facecolor": "white", "linewidth": 0, "pad": 0.8 * scale}, in_layout=False,
    )  # fmt: skip
