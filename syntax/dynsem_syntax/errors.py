"""Places in the model text, and the error that points at one."""

from __future__ import annotations

from dataclasses import dataclass, field

_SHOWN = 100


@dataclass(frozen=True)
class Span:
    """A stretch of the model text."""

    text: str = field(default="", repr=False)
    start: int = 0
    end: int = 0

    def point(self, message: str) -> str:
        """The message with its line number, the line, and carets under this stretch."""
        if not self.text:
            return message
        start = min(self.start, len(self.text))
        first = self.text.rfind("\n", 0, start) + 1
        line = self.text[first:].split("\n", 1)[0].replace("\t", " ").rstrip()
        column = start - first
        skip = max(min(len(line) - len(line.lstrip()), column), column - _SHOWN if len(line) > 2 * _SHOWN else 0)
        shown = line[skip : skip + 2 * _SHOWN]
        carets = "^" * max(1, min(self.end - start, len(shown) - column + skip))
        number = self.text.count("\n", 0, start) + 1
        return f"line {number}: {message}\n    {shown}\n    {' ' * (column - skip)}{carets}"


class ParseError(Exception):
    """The text is not in the language."""
