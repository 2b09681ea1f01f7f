"""Putting a fit to use: residuals, forecasts, simulation and the bootstrap."""

from __future__ import annotations

from dynsem.results.base import Base


class Using(Base):
    pass
