"""`simulate` and `power`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dynsem.api.fitting import specification
from dynsem.errors import ModelError, warn
from dynsem.inference.simulate import entropy, explosive_note, stream
from dynsem.inference.simulate_design import Regressor, make_design
from dynsem.inference.simulate_population import Population
from dynsem.model.draft import read_draft


def simulate(
    model: str,
    *,
    subjects: int | Mapping[Any, int] = 1,
    occasions: int | None = None,
    days: int | None = None,
    compliance: float = 1.0,
    groups: int | Sequence[Any] | None = None,
    times: str | Sequence[float] | None = None,
    regressors: Mapping[str, Regressor] | None = None,
    initial: Any = "auto",
    std_lv: bool = False,
    seed: int | None = None,
) -> pd.DataFrame:
    """Draw a study from a model whose text gives the population's values, as in 'f ~ 0.4*f[-1]'.

    The table has the columns `id`, `group` and `day` if there are any, `time`, the regressors and the modelled columns.

    Args:
        model: The model's text. Intercepts and covariances that it leaves out are 0; variances are 1, with a warning.
        subjects: How many there are in each group, or a dict by group.
        occasions: How many each subject has; with `days`, on each day.
        days: How many days; the process starts afresh on each.
        compliance: The chance that an occasion is answered. A missed one keeps its row and its regressors.
        groups: Their number or their names; by default, those that the text has.
        times: "random" for uniformly random times, one unit apart on average, or a list; by default 1, 2, ...
        regressors: For each, "normal", "binary", "subject_normal", "subject_binary", or a function of the table so
            far and a numpy generator that returns a value for each row or each subject.
        initial: "auto", or {"mean": ..., "cov": ...} one step before the first occasion.
        std_lv: Whether a factor's variance, and not its first loading, is 1 unless the text gives it.
        seed: The same seed gives the same table. Without one, each call gives another.
    """
    draft, seed = read_draft(_text("model", model)), entropy(seed)
    design = make_design(draft, subjects, occasions, days, compliance, groups, times, regressors)
    spec = specification(initial=initial, std_lv=std_lv)
    population = Population(draft, design, spec.initial, spec.std_lv, list(regressors or ()), stream(seed))
    table, explosive = population.draw(stream(seed))
    for note in population.notes + [explosive_note(explosive, sum(design.subjects))] * bool(explosive):
        warn(note)
    return table


def _text(option: str, model: Any) -> str:
    if not isinstance(model, str):
        hint = " Read the file first, as with path.read_text()." * isinstance(model, os.PathLike)
        hint += " For data like those of a fit, use fit.simulate()." * hasattr(model, "simulate")
        raise ModelError(f"The {option} must be text, not {type(model).__name__}.{hint}")
    return model
