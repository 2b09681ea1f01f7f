"""Tests of a fit, and ways to read it."""

from __future__ import annotations

from dynsem.results.base import Base


class Assessing(Base):
    pass
