"""Plots and the report."""

from __future__ import annotations

from dynsem.results.base import Base


class Showing(Base):
    pass
