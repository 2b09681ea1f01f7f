"""The dynsem model language: text to statements with source spans, and back."""

from dynsem_syntax.errors import ParseError
from dynsem_syntax.parser import parse
from dynsem_syntax.printer import unparse

__all__ = ["ParseError", "parse", "unparse"]
