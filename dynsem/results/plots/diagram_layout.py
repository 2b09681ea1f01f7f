"""Places, in inches, for the nodes and edges of one level of a path diagram.

Time runs to the right. Each variable that is not a mere indicator has a row of its own, with its indicators fanned out
beside it, and stands as far to the right as the chain of same-occasion paths that leads to it. The earlier slice is
the mirror image, so that lagged paths have the middle to themselves.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from dynsem.results.plots.arrows import Placer, bezier
from dynsem.results.plots.diagram_graph import Edge, Graph, Key
from dynsem.results.plots.sheet import NORMAL, SMALL
from dynsem.results.plots.words import extent, plain

DETAIL = SMALL - 1
_BENDS = (0.0, 0.12, -0.12, 0.25, -0.25, 0.4, -0.4, 0.6, -0.6)


@dataclass
class Box:
    name: str
    details: str
    latent: bool
    half: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(cls, name: str, details: list[str], latent: bool) -> Box:
        name, below = plain(name, 18 if latent else 24), "\n".join(plain(line, 26) for line in details)
        sizes = np.array([extent(name, NORMAL), extent(below, DETAIL) if below else (0, 0)])
        half = np.array([max(0.45, sizes[:, 0].max()), sizes[:, 1].sum()]) / 2
        return cls(name, below, latent, half * [1.3, 1.35] + 0.05 if latent else half + [0.07, 0.04], np.zeros(2))

    def port(self, side: float, slope: float) -> np.ndarray:
        """A point on the left or right rim, the higher the steeper the edge, so that arrowheads do not pile up."""
        up = 0.85 * np.tanh(slope)
        return self.centre + self.half * [side * (np.sqrt(1 - up**2) if self.latent else 1.0), up]


def _indicators(graph: Graph) -> dict[Key, Key]:
    """The nodes that only load on others, each with the first of those."""
    paths = [edge for edge in graph.edges if edge.heads == 1]
    busy = {(edge.source[0], False) for edge in paths} | {e.target for e in paths if e.source[1] and not e.loading}
    found: dict[Key, Key] = {}
    for edge in sorted(paths, key=lambda edge: edge.source[0].startswith("resid(")):
        if edge.loading and edge.target not in busy and (edge.source[0], False) in graph.nodes:
            found.setdefault(edge.target, (edge.source[0], False))
    return found


def _depths(keys: list[Key], edges: list[Edge]) -> dict[Key, int]:
    """The longest chain of paths to each node; a path that would close a loop does not count."""
    depth: dict[Key, int] = {}

    def visit(key: Key, trail: frozenset[Key]) -> int:
        if key not in depth:
            parents = [e.source for e in edges if e.target == key and e.heads == 1 and e.source in keys]
            depth[key] = max(
                (1 + visit(parent, trail | {key}) for parent in parents if parent not in trail | {key}), default=0
            )
        return depth[key]

    ranks = sorted({visit(key, frozenset()) for key in keys})
    return {key: ranks.index(depth[key]) for key in keys}


class Layout:
    def __init__(self, graph: Graph, edges: list[Edge]) -> None:
        """`edges` are those of the graph to be drawn."""
        self.boxes = {key: Box.of(key[0], node.details, node.latent) for key, node in graph.nodes.items()}
        self.sliced = any(earlier for _, earlier in graph.nodes)
        parents = _indicators(graph)
        main = [key for key in graph.nodes if not key[1] and key not in parents]
        self.echoes: list[Edge] = []
        """The earlier slice's copies of the loadings."""
        if self.sliced:
            self._mirror(graph, main, parents)
        self._rows(main, parents)
        self._columns(main, parents, graph.edges)
        self.placer = Placer()
        for box in self.boxes.values():
            self.placer.take(box.centre, box.half)
        self.routes = [(edge, self._route(edge)) for edge in [*self.echoes, *edges]]
        for _, controls in self.routes:
            self.placer.cross(bezier(controls))
        # Short edges have the fewest places for a number, so they choose first.
        ordered = sorted(self.routes, key=lambda route: float(np.linalg.norm(route[1][0] - route[1][-1])))
        self.numbers = [
            (plain(e.text, 24), self.placer.room(bezier(c), plain(e.text, 24))) for e, c in ordered if e.text
        ]
        self.low, self.high = self.placer.bounds(0.1)

    def _mirror(self, graph: Graph, main: list[Key], parents: dict[Key, Key]) -> None:
        for key in main:
            if any(edge.target == key and edge.source[1] for edge in graph.edges):
                self.boxes.setdefault((key[0], True), Box.of(key[0], [], graph.nodes[key].latent))
        for key, parent in parents.items():
            if (parent[0], True) in self.boxes and not parent[0].startswith("resid("):
                self.boxes[key[0], True] = Box.of(key[0], [], graph.nodes[key].latent)
        for edge in graph.edges:
            source, target = (edge.source[0], True), (edge.target[0], True)
            drawn = {source, target} <= set(self.boxes) and not source[0].startswith("resid(")
            if drawn and edge.target in parents and edge.loading and not edge.source[1]:
                self.echoes.append(Edge(source, target))

    def _rows(self, main: list[Key], parents: dict[Key, Key]) -> None:
        top = 0.0
        alone = [key for key in self.boxes if key[1] and (key[0], False) not in self.boxes]
        anchors = {key: k for k, key in enumerate(main)}

        def place(key: Key) -> tuple[int, bool]:
            """A longer lag follows its variable, and a residual follows its column or that column's factor."""
            base = (re.sub(r"^resid\((.*)\)$", r"\1", re.sub(r"\[-\d+\]$", "", key[0])), False)
            return anchors.get(parents.get(base, base), len(main)), base != key

        for key in sorted(main + alone, key=place):
            own = [self.boxes[leaf] for leaf, parent in parents.items() if parent == key]
            steps = [2 * box.half[1] + 0.08 for box in own]
            height = max(sum(steps) + 0.12, 2 * self.boxes[key].half[1] + (0.5 if len(main) < 7 else 0.22))
            self.boxes[key].centre[1] = top - height / 2
            for box, end, step in zip(own, np.cumsum(steps), steps, strict=True):
                box.centre[1] = top - (height - sum(steps)) / 2 - end + step / 2
            top -= height
        for (name, earlier), box in self.boxes.items():
            if earlier and (name, False) in self.boxes:
                box.centre[1] = self.boxes[name, False].centre[1]

    def _columns(self, main: list[Key], parents: dict[Key, Key], edges: list[Edge]) -> None:
        depth = _depths(main, edges)
        now = [[key for key in main if depth[key] == d] for d in sorted(set(depth.values()))] + [list(parents)]
        past = [[k for k in self.boxes if k[1] and ((k[0], False) in parents) == leaf] for leaf in (False, True)]
        widest = max((extent(plain(edge.text, 24), DETAIL)[0] for edge in edges), default=0.0)
        middle = min(4.5, 1.3 + widest + 0.06 * sum(edge.source[1] for edge in edges))
        for side, columns, gap in ((1, now, 0.75 + widest), (-1, past, 0.6)):
            x = middle / 2
            for keys in filter(None, columns):
                half = max(self.boxes[key].half[0] for key in keys)
                for key in keys:
                    box = self.boxes[key]
                    box.centre[0], box.half[0] = side * (x + half), box.half[0] if box.latent else half
                x += 2 * half + gap

    def _route(self, edge: Edge) -> np.ndarray:
        """The straightest curve that passes through no node."""
        a, b = self.boxes[edge.source], self.boxes[edge.target]
        across, up = b.centre - a.centre
        if abs(across) < 1e-6:
            rim = max(box.centre[0] + box.half[0] for box in self.boxes.values() if box.centre[0] == a.centre[0])
            start, end = a.port(1, 0.4 * np.sign(up)), b.port(1, -0.4 * np.sign(up))
            reach = 0.2 + 0.55 * abs(up) ** 0.8 + 0.35 * (edge.heads == 1 and up > 0)
            choices = [np.array([start, [rim + r, start[1]], [rim + r, end[1]], end]) for r in (reach, 0.5 * reach)]
            ends = [box.centre + [0, way * box.half[1]] for box, way in ((a, np.sign(up)), (b, -np.sign(up)))]
            if edge.heads == 2 and abs(ends[1][1] - ends[0][1]) > 0.45:
                choices.insert(0, np.linspace(ends[0], ends[1], 4))
        else:
            side, slope = np.sign(across), up / abs(across)
            choices = []
            for bend in _BENDS[edge.heads - 1 + (across < 0 and edge.heads == 1 and not edge.target[1]) :]:
                start, end = a.port(side, slope + 2 * bend), b.port(-side, 2 * bend - slope)
                along = end - start
                aside = side * bend * np.array([-along[1], along[0]])
                choices.append(np.array([start, start + along / 3 + aside, end - along / 3 + aside, end]))
            level = [0.6 * along[0], 0.0]
            choices.insert(
                1, np.array([start := a.port(side, 0), start + level, (end := b.port(-side, 0)) - level, end])
            )
        others = Placer()
        for box in self.boxes.values():
            if box is not a and box is not b:
                others.take(box.centre, box.half)
        return min(choices, key=lambda controls: others.clashes(bezier(controls), 0.03).sum())
