"""Model text to statements: cut at separators, find each operator, and parse its two sides."""

from __future__ import annotations

import functools
import re
import threading
from collections.abc import Iterator
from typing import Any

import pyparsing as pp

from dynsem_syntax import grammar, nodes
from dynsem_syntax.errors import ParseError, Span

MAX_LENGTH = 100_000
MAX_SIGNS = 8_000
MAX_DEPTH = 16

_QUOTED = r"`[^`\n]*`|\"[^\"\n]*\"|'[^'\n]*'"
_OPERATOR = re.compile(r"~\*~|=~|~~|<~|:=|::|==|<=|>=|[~<>|]")
_BLOCK = re.compile(r"\s*(group|level)\s*:(?![:=])\s*(.*?)\s*", re.DOTALL)
_ABSENT = {
    "~*~": "dynsem has no scaling factors ('~*~'): it treats every variable as continuous.",
    "|": "dynsem has no thresholds ('|'): it treats every variable as continuous.",
    "<~": "dynsem has no composites ('<~'). Regress a latent variable on its causes with '~'.",
}
_HINTS = {
    "-": " Terms are joined with '+'; a fixed negative coefficient is written '+ -1*x'.",
    "~": " Put each statement on its own line, or separate them with ';'.",
    "=": " Put each statement on its own line, or separate them with ';'.",
    "(": " The functions here are c, label, equal, start, lower, upper, rv, resid and d; a lag is written f[-1].",
    "*": " Modifiers stand before a variable on the right side, as in 'y ~ 0.5*x'; a product is written 'x1:x2'.",
    ",": " Terms are joined with '+'.",
    "^": " Use brackets for a power of a power; the square of a regressor is written 'x:x'.",
}
_DIGIT = " A coefficient stands before its variable, as in '2*x'; a name that begins with a digit stands in backticks."

# pyparsing finds the arity of its actions by trial on first use, which is not safe across threads.
_LOCK = threading.Lock()


@functools.lru_cache(maxsize=64)
def parse(text: str) -> tuple[nodes.Statement, ...]:
    """The statements of a model, or a ParseError that points at the first fault."""
    if len(text) > MAX_LENGTH:
        raise ParseError(f"The model text has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    text = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    code = re.sub(rf"({_QUOTED})|[#!][^\n]*|[^\S\n]", lambda found: found[1] or " " * len(found[0]), text)
    bare = re.sub(_QUOTED, lambda found: "_" * len(found[0]), code)
    _check_depth(text, bare)
    if (signs := len(re.findall(r"[-+*/^?]|[~:=<>]+", bare))) > MAX_SIGNS:
        raise ParseError(f"The model text has {signs:,} operators and signs; the limit is {MAX_SIGNS:,}.")
    with _LOCK:
        return tuple(_statement(text, code, bare, start, end) for start, end in _cut(bare))


def _check_depth(text: str, bare: str) -> None:
    depth = 0
    for bracket in re.finditer(r"[()]", bare):
        depth = max(0, depth + (1 if bracket[0] == "(" else -1))
        if depth > MAX_DEPTH:
            message = f"Brackets nest more than {MAX_DEPTH} deep. Name a part with ':=' and use the name."
            raise ParseError(Span(text, *bracket.span()).point(message))


def _cut(bare: str) -> Iterator[tuple[int, int]]:
    """Where each statement starts and ends, with continued lines joined."""
    start = end = -1
    for piece in re.finditer(r"[^;\s](?:[^;\n]*[^;\s])?", bare):
        if start < 0:
            start = piece.start()
        elif ";" in bare[end : piece.start()] or not _continues(bare, end, piece):
            yield start, end
            start = piece.start()
        end = piece.end()
    if start >= 0:
        yield start, end


def _continues(bare: str, end: int, piece: re.Match[str]) -> bool:
    return piece[0][0] == "+" or bare.endswith(("+", "~", ",", "*", ":="), 0, end)


def _statement(text: str, code: str, bare: str, start: int, end: int) -> nodes.Statement:
    whole = Span(text, start, end)
    operator = _OPERATOR.search(bare, start, end)
    if (block := _BLOCK.fullmatch(code, start, end)) is not None:
        if operator or not block[2].strip("`\"'") or "\n" in block[2]:
            raise ParseError(whole.point(f"'{block[1]}:' takes one name and stands on a line of its own."))
        quoted = re.fullmatch(_QUOTED, block[2])
        return nodes.Block(block[1], block[2][1:-1] if quoted else block[2], span=whole)
    if operator is None:
        hint = "" if "=" not in bare[start:end] else " A single '=' is none of them."
        message = f"This statement has no operator: =~, ~, ~~, ::, :=, ==, < or >.{hint}"
        raise ParseError(whole.point(f"{message} To continue a line, end it with '+'."))
    op = operator[0]
    if op in _ABSENT:
        raise ParseError(Span(text, *operator.span()).point(_ABSENT[op]))

    def left(element: pp.ParserElement) -> list[Any]:
        return _side(element, text, code, start, operator.start())

    def right(element: pp.ParserElement) -> list[Any]:
        return _side(element, text, code, operator.end(), end)

    if "~" in op:
        return nodes.Relation(tuple(left(grammar.left_side)), op, tuple(right(grammar.right_side)), span=whole)
    if op == ":=":
        return nodes.Definition(left(grammar.lone_name)[0], right(grammar.expression)[0], span=whole)
    if op == "::":
        return _component(left(grammar.lone_name)[0], right(grammar.component), whole)
    op = op if op == "==" else op[0]
    return nodes.Constraint(left(grammar.expression)[0], op, right(grammar.expression)[0], span=whole)


def _component(name: str, found: list[Any], whole: Span) -> nodes.Component:
    arguments = tuple(item[0] for item in found[1:] if len(item) == 1)
    options = tuple((item[0], item[1]) for item in found[1:] if len(item) == 2)
    if len(dict(options)) < len(options):
        raise ParseError(whole.point("An option is given twice. Keep one."))
    return nodes.Component(name, found[0], arguments, options, span=whole)


def _side(element: pp.ParserElement, text: str, code: str, start: int, end: int) -> list[Any]:
    source = code[start:end]
    grammar.place.set((text, start))
    try:
        return list(element.parse_string(source, parse_all=True))
    except pp.ParseBaseException as error:
        rest = source[error.loc :].lstrip()
        at = start + len(source) - len(rest)
        word = re.match(r"[\w.]+|\S?", rest)
        assert word is not None
        if "end of text" in error.msg:
            hint = _HINTS.get(word[0], " Is a '+' missing? A name with spaces or signs stands in backticks.")
            message = f"'{word[0]}' is not expected here.{hint}"
        else:
            found = f", but found '{word[0]}'" if rest else " here"
            hint = _DIGIT if word[0][:1].isdigit() else ""
            message = f"{error.msg}{found}.{_HINTS.get(word[0], hint)}"
        raise ParseError(Span(text, at, at + len(word[0])).point(message)) from None
    except RecursionError:
        raise ParseError(Span(text, start, end).point("This is nested too deeply. Name a part with ':='.")) from None
