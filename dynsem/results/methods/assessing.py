"""Tests of a fit, and ways to read it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from dynsem.kalman import threads
from dynsem.results import frames
from dynsem.results.arguments import At, Names, check_flags
from dynsem.results.methods.base import Base


class Assessing(Base):
    """Tables have a `group` column if the fit has groups; intervals are at 95%."""

    def fit_measures(
        self,
        names: Names = None,
        *,
        lags: int | None = None,
        bootstrap: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """Information criteria, chi-square, CFI, TLI, RMSEA and SRMR.

        Args:
            names: The measures to give, in this order, such as ["cfi", "rmsea.ci.upper"]; by default all.
            lags: The longest lag whose covariances are tested; by default two beyond the model's longest, or 0 for a
                model without lags.
            bootstrap: How many studies to simulate for `pvalue_bootstrap`, which fits with rv() or ordinal columns have
                too; by default none.
            seed, n_jobs, progress: For those studies, as in `bootstrap`.

        Returns:
            The measures, under lavaan's names. With lags, each level's end in `_within`, `_day`, `_time` or
            `_between`.

        Example:
            >>> pupils = dynsem.datasets.load("holzinger")
            >>> fit = dynsem.fit("visual =~ x1 + a*x2 + b*x3; verbal =~ x4 + x5 + x6", pupils)
            >>> fit.fit_measures(["cfi", "rmsea"]).round(2).to_dict()
            {'cfi': 0.97, 'rmsea': 0.08}
        """
        from dynsem.inference.overall.bootstrap import Bootstrap

        simulation = None if bootstrap is None or bootstrap == 0 else Bootstrap(bootstrap, seed, n_jobs, progress)
        return frames.fit_measures(self._result, names, lags, simulation)

    def misfit(self, lags: int | None = None) -> pd.DataFrame:
        """Which variables and lags carry the chi-square of a model with lags.

        Args:
            lags: As for `fit_measures`.

        Returns:
            A row for each moment that the model does not fit exactly, the largest first: the prediction error of `lhs`
            with that of `rhs` (`~~`) or with a regressor (`~`), `lag` rows earlier; or its mean (`~1`).

        Example:
            >>> huron = dynsem.datasets.load("lake_huron")
            >>> fit = dynsem.fit("depth ~ depth[-1]", huron, time="year")
            >>> fit.misfit().head(1).round(2)
                 lhs  op    rhs  lag   n     z  pvalue
            0  depth  ~~  depth    1  97  2.82     0.0
        """
        from dynsem.inference.overall.misfit import misfit_table
        from dynsem.inference.overall.scope import lags_to_test
        from dynsem.inference.testing.refits import need_maximum

        need_maximum(self._solution, "Tests of misfit")
        return misfit_table(self._solution, self._result.overall(lags_to_test(self._solution, lags)).misfits)

    def residual_correlations(self, lags: int | Sequence[int] | None = None) -> pd.DataFrame:
        """Observed less implied correlations.

        Args:
            lags: A list, or the longest; by default two beyond the model's longest, or 0 for a model without lags.

        Returns:
            A row for the correlation of each `lhs` with each `rhs` so many rows earlier. At the day level these
            are the days' means, and lags count days.

        Example:
            >>> huron = dynsem.datasets.load("lake_huron")
            >>> fit = dynsem.fit("depth ~ depth[-1]", huron, time="year")
            >>> fit.residual_correlations([1, 2]).round(2)
                 lhs    rhs  lag  observed  implied  residual   n
            0  depth  depth    1      0.84     0.84      0.00  97
            1  depth  depth    2      0.62     0.70     -0.08  96
        """
        from dynsem.inference.testing.correlations import residual_correlations

        return residual_correlations(self._solution, lags)

    def modindices(self) -> pd.DataFrame:
        """Modification indices.

        Returns:
            For each omitted or fixed row, the chi-square that freeing it is expected to gain; the largest first.

        Example:
            >>> pupils = dynsem.datasets.load("holzinger")
            >>> fit = dynsem.fit("visual =~ x1 + a*x2 + b*x3; verbal =~ x4 + x5 + x6", pupils)
            >>> fit.modindices()[["lhs", "op", "rhs", "mi"]].head(1).round(1)
                  lhs  op rhs    mi
            0  verbal  =~  x1  10.4
        """
        from dynsem.inference.testing.modindices import modindices

        with threads.limit(None):
            return modindices(self._solution)

    def wald(self, text: str) -> pd.DataFrame:
        """Wald tests of equalities between labels.

        Args:
            text: The equalities, such as "a == b; c == 0".

        Returns:
            A row for each equality. The last row tests them all together.

        Example:
            >>> pupils = dynsem.datasets.load("holzinger")
            >>> fit = dynsem.fit("visual =~ x1 + a*x2 + b*x3; verbal =~ x4 + x5 + x6", pupils)
            >>> fit.wald("a == b")["pvalue"].round(2).tolist()
            [0.17]
        """
        from dynsem.inference.testing.wald import wald

        return wald(self._solution, text)

    def profile(self, parameters: Names = None, *, confidence: float = 0.95, curve: bool = False) -> pd.DataFrame:
        """Profile-likelihood intervals. Each takes about six fits.

        Args:
            parameters: Labels, defined names, or rows such as "y ~ y[-1]"; by default all.
            confidence: That of the intervals.
            curve: Whether to give a row for each point on the profile, with its `value`, `loglik` and `chisq`.

        Returns:
            A row for each parameter, with `ci_lower` and `ci_upper`; or the points, with `curve`.

        Example:
            >>> huron = dynsem.datasets.load("lake_huron")
            >>> fit = dynsem.fit("depth ~ depth[-1]", huron, time="year")
            >>> fit.profile("depth ~ depth[-1]")[["ci_lower", "ci_upper"]].round(2)
               ci_lower  ci_upper
            0      0.73      0.94
        """
        from dynsem.inference.testing.profile import profile

        check_flags(curve=curve)
        with threads.limit(None):
            return profile(self._solution, parameters, confidence, curve)

    def r_squared(self) -> pd.DataFrame:
        """The share of each predicted variable's variance that its predictors, lags included, explain.

        Returns:
            A row for each predicted variable.

        Example:
            >>> huron = dynsem.datasets.load("lake_huron")
            >>> fit = dynsem.fit("depth ~ depth[-1]", huron, time="year")
            >>> fit.r_squared()[["variable", "est"]].round(2)
              variable  est
            0    depth  0.7
        """
        from dynsem.inference.implied.shares import r_squared

        return r_squared(self._solution)

    def reliability(self) -> pd.DataFrame:
        """McDonald's omega of each factor, at its own level.

        Returns:
            A row for each factor.

        Example:
            >>> pupils = dynsem.datasets.load("holzinger")
            >>> fit = dynsem.fit("visual =~ x1 + a*x2 + b*x3; verbal =~ x4 + x5 + x6", pupils)
            >>> fit.reliability()["est"].round(2).tolist()
            [0.63, 0.89]
        """
        from dynsem.inference.implied.shares import reliability

        return reliability(self._solution)

    def icc(self) -> pd.DataFrame:
        """Intraclass correlations: the share of each column's variance that lies between subjects.

        Returns:
            A row for each column that varies at both levels.

        Example:
            >>> sleep = dynsem.datasets.load("sleep")
            >>> fit = dynsem.fit("level: within; y ~ x; level: between; y ~~ y", sleep, subject="id")
            >>> fit.icc()[["variable", "est"]].round(2)
              variable   est
            0        y  0.41
        """
        from dynsem.inference.implied.shares import icc

        return icc(self._solution)

    def implied(self, lags: float | Sequence[float] = 0, *, standardized: bool = False) -> pd.DataFrame:
        """The stationary moments that the model implies.

        Args:
            lags: A list, or the longest. In continuous time these are elapsed times.
            standardized: Whether to give correlations instead, and no means.

        Returns:
            Means (op `~1`), and covariances (`~~`) of `lhs` with `rhs` so much earlier.

        Example:
            >>> huron = dynsem.datasets.load("lake_huron")
            >>> fit = dynsem.fit("depth ~ depth[-1]", huron, time="year")
            >>> fit.implied(2, standardized=True)["est"].round(2).tolist()
            [1.0, 0.84, 0.7]
        """
        from dynsem.inference.implied.autocovariances import implied

        check_flags(standardized=standardized)
        return implied(self._solution, lags, standardized)

    def eigenvalues(self, *, at: At = None) -> pd.DataFrame:
        """The roots of the dynamics.

        Args:
            at: A value for some moderators, by name. The others stand at their means. Each has a column, as `at_z`.

        Returns:
            A row for each root, the most persistent first, with its `half_life` and `period`.

        Example:
            >>> huron = dynsem.datasets.load("lake_huron")
            >>> fit = dynsem.fit("depth ~ depth[-1]", huron, time="year")
            >>> fit.eigenvalues()["half_life"].round(1).tolist()
            [3.9]
        """
        return frames.eigenvalues(self._result, at)

    def impulse_response(
        self,
        horizon: float | Sequence[float] = 10,
        *,
        orthogonal: bool = False,
        cumulative: bool = False,
        standardized: bool = False,
        at: At = None,
    ) -> pd.DataFrame:
        """What one unit more of a variable does to each variable so much later.

        Args:
            horizon: A list, or the longest. In continuous time these are elapsed times.
            orthogonal: Whether impulses are uncorrelated innovations of one SD, by Cholesky in the model's order.
            cumulative: Whether to sum, or in continuous time integrate, the responses up to each horizon.
            standardized: Whether impulses and responses are in stationary SDs.
            at: A value for some moderators, by name. The others stand at their means. Each has a column, as `at_z`.

        Returns:
            A row for each `impulse`, `response` and `horizon`, with its band.

        Example:
            >>> huron = dynsem.datasets.load("lake_huron")
            >>> fit = dynsem.fit("depth ~ depth[-1]", huron, time="year")
            >>> fit.impulse_response(3)["est"].round(2).tolist()
            [1.0, 0.84, 0.7, 0.59]
        """
        return frames.impulse_response(self._result, horizon, orthogonal, cumulative, standardized, at)

    def simple_slopes(self, at: Mapping[str, object] | None = None) -> pd.DataFrame:
        """Each moderated lag or path, at chosen values of its moderators. Random effects stand at their means.

        Args:
            at: One or more values for some moderators, by name. By default a moderator stands at its mean and one SD to
                either side, or at each of its values if it has two or is categorical.

        Returns:
            A row for each path and combination of values, with its test. Each moderator has a column; one whose name
            the table uses, such as `z`, is `at_z`.

        Example:
            >>> diary = dynsem.datasets.load("diary")
            >>> fit = dynsem.fit("happy ~ happy[-1] + day + happy[-1]:day", diary, subject="id", day="day", time="beep")
            >>> fit.simple_slopes({"day": [1, 14]})[["lhs", "rhs", "day"]]
                 lhs        rhs  day
            0  happy  happy[-1]    1
            1  happy  happy[-1]   14
        """
        from dynsem.inference.implied import slopes

        return slopes.simple_slopes(self._solution, at)

    def network(self, kind: str = "temporal", *, standardized: bool = False, at: At = None) -> pd.DataFrame:
        """The model as a network of its variables.

        Args:
            kind: "temporal" for lagged effects, or drift; "contemporaneous" for the partial correlations of the
                innovations; "between" for those of the subjects' means. With a day level, "day" and "day_temporal";
                with a time level, "time".
            standardized: Whether lagged effects are in stationary SDs.
            at: A value for some moderators, by name. The others stand at their means. Each has a column, as `at_z`.

        Returns:
            A row for each edge from `source` to `target`.

        Example:
            >>> person = dynsem.datasets.load("diary").query("id == 1")
            >>> fit = dynsem.fit("happy + sad ~ happy[-1] + sad[-1]", person, day="day", time="beep")
            >>> fit.network("contemporaneous")[["source", "target", "est"]].round(2)
              source target   est
            0  happy    sad -0.26
        """
        return frames.network(self._result, kind, standardized, at)
