"""What all plots share: the figure and its panels, the colours, the key and the caption."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dynsem.errors import DynsemError
from dynsem.estimate.solution import Solution
from dynsem.results.plots.words import extent, plain

# Okabe and Ito's colours. Each goes with a marker and a dash of its own, so none carries a meaning alone.
BLUE, RED, GREEN, PINK, ORANGE, INK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#222222", "#8A8A8A"
COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, INK)
MARKERS = ("o", "s", "^", "D", "v", "X")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
STYLES = len(COLOURS)
SMALL, NORMAL = 8, 9

_MOST_PANELS = 400
_SETTINGS: dict[Any, Any] = {
    "text.usetex": False,
    "text.parse_math": True,  # or the backslash of an escaped $ would show
    "font.size": NORMAL,
    "axes.titlesize": NORMAL,
    "axes.labelsize": NORMAL,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_off_screen = contextvars.ContextVar("off_screen", default=False)


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """A decorator for each plot: the user's settings are back when it returns."""
    if not _off_screen.get():
        from matplotlib import pyplot

        # This loads the backend. A notebook's sets some rcParams as it loads, which the block below would undo.
        pyplot.draw_if_interactive()
    with matplotlib.rc_context(_SETTINGS):
        yield


@contextlib.contextmanager
def off_screen() -> Iterator[None]:
    """Figures made in this block are unknown to pyplot, so they open no window and need no closing."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


class _Figure(Figure):
    def _repr_html_(self) -> Any:
        # A notebook shows a cell's value, and then each open figure. Without this it would show this one twice.
        if self.canvas.manager and "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return super()._repr_html_()


def _new_figure(width: float, height: float) -> Figure:
    if _off_screen.get():
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=_Figure)


def line_style(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % STYLES], "linestyle": DASHES[k % STYLES]}


def point_style(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % STYLES], "marker": MARKERS[k % STYLES]}


def rule(ax: Axes, at: float = 0.0, upright: bool = False, dashed: bool = False) -> None:
    """A line of reference."""
    (ax.axvline if upright else ax.axhline)(at, color=GREY, linewidth=0.7, linestyle="--" if dashed else "-", zorder=1)


def band(ax: Axes, curve: Sequence[Any], k: int = 0, **line: Any) -> None:
    x, est, lower, upper = curve
    ax.fill_between(x, lower, upper, color=COLOURS[k % STYLES], alpha=0.2, linewidth=0)
    style: dict[str, Any] = line_style(k) | {"linewidth": 1.3} | line
    ax.plot(x, est, **style)


def dots(ax: Axes, x: Any, y: Any, **style: Any) -> None:
    usual: dict[str, Any] = {
        "color": INK,
        "marker": "o",
        "markersize": 2.2,
        "markeredgewidth": 0,
        "rasterized": len(y) > 3000,
    }
    ax.plot(x, y, linestyle="none", **(usual | style))


def verdict(solution: Solution | None) -> str:
    if solution is None or solution.converged and not solution.flat.size:
        return ""
    return (
        "The model is NOT IDENTIFIED." if solution.converged else "The fit did NOT CONVERGE: these are not estimates."
    )


class Sheet:
    """Panels of `size` inches each, in a new figure; or the user's one axes."""

    def __init__(
        self, solution: Solution | None, count: int, size: tuple[float, float], *, columns: int = 1,
        ax: Axes | None = None, narrow: str = "", margin: tuple[float, float] = (0.0, 0.0), **grid: Any,
    ) -> None:  # fmt: skip
        """`narrow` names the options that lessen the number of panels; `margin` is room for long labels."""
        self.verdict, self.own = verdict(solution), ax is None
        self.columns = columns = min(columns, count)
        if ax is not None:
            if not isinstance(ax, Axes):
                raise DynsemError(f"ax is one matplotlib Axes, not {type(ax).__name__}.")
            if count > 1:
                raise DynsemError(f"This plot has {count} panels, and ax holds one. Choose with {narrow}, or drop ax.")
            figure: Any = ax.figure
            self.figure: Figure = figure.figure
            self.axes = [ax]
            return
        if count > _MOST_PANELS:
            raise DynsemError(
                f"This plot would have {count:,} panels; the limit is {_MOST_PANELS}. Choose with {narrow}."
            )
        rows = math.ceil(count / columns)
        self.figure = _new_figure(max(4.5, columns * size[0] + margin[0]), rows * size[1] + margin[1])
        cells = self.figure.add_gridspec(rows, columns, **grid)
        self.axes = [self.figure.add_subplot(cells[divmod(k, columns)]) for k in range(count)]
        for each in self.axes:
            each.tick_params(labelsize=SMALL)

    def canvas(self, ax: Axes, low: Any, high: Any) -> float:
        """Make a panel a blank sheet with these corners in inches. Returns by how much text must shrink to fit it."""
        room = ax.get_position().size * self.figure.get_size_inches()
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        ax.set_axis_off()
        return 1.0 if self.own else float(min(1.0, *(room / (high - low))))

    def _grow(self, inches: float) -> None:
        self.figure.set_figheight(self.figure.get_figheight() + inches)

    def key(self, entries: Sequence[tuple[object, Any]], title: str | None = None, of: Axes | None = None) -> None:
        """A legend for the figure, or beside one panel. Each entry is a name, and an artist or the style of a line."""
        handles = [Line2D([], [], **style) if isinstance(style, dict) else style for _, style in entries]
        labels = [plain(name if title is None else f"{title} = {name}", 40) for name, _ in entries]
        blank = ["-"] * len(labels)  # matplotlib drops a label that begins with an underscore
        style: dict[str, Any] = {"frameon": False, "fontsize": SMALL, "handlelength": 2.8}
        if self.own and of is not None:
            legend = of.legend(handles, blank, loc="upper left", bbox_to_anchor=(1, 1), **style)
        elif self.own:
            width, height = (max(sizes) for sizes in zip(*(extent(label, SMALL) for label in labels), strict=True))
            across = max(1, min(len(labels), int(self.figure.get_figwidth() / (width + 0.7))))
            legend = self.figure.legend(handles, blank, loc="outside upper center", ncols=across, **style)
            self._grow(0.15 + (height + 0.06) * math.ceil(len(labels) / across))
        else:
            legend = self.axes[0].legend(handles, blank, **style)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)

    def finish(self, *sentences: str) -> Figure:
        """Write the caption. That of a failed fit begins by saying so, in bold red."""
        ax, inches = self.axes[0], self.figure.get_figwidth()
        inches *= 1.0 if self.own else ax.get_position().width
        said = " ".join(dict.fromkeys(filter(None, [self.verdict, *sentences])))
        style: dict[str, Any] = {"color": "#B3261E", "weight": "bold"} if self.verdict else {"color": "#444444"}
        caption = plain(said, max(20, int(inches * (13 if self.verdict else 15.5))))
        if said and self.own:
            self.figure.supxlabel(caption, x=0.01, ha="left", fontsize=SMALL, gid="caption", **style)
            self._grow(extent(caption, SMALL)[1] + 0.1)
        elif said:
            under: Any = ("axes fraction", ax.xaxis.label if ax.axison else "axes fraction")
            ax.annotate(
                caption, (0, 0), (0, -6), under, "offset points", va="top", fontsize=SMALL, gid="caption",
                annotation_clip=False, **style,
            )  # fmt: skip
        return self.figure
