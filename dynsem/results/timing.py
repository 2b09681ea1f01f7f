"""Results in continuous time: curves, lagged effects, outliers and breaks."""

from __future__ import annotations

from dynsem.results.base import Base


class Timing(Base):
    pass
