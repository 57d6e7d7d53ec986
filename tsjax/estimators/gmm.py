"""The generalised method of moments."""

from collections.abc import Iterator

import numpy as np

from tsjax.data import Panel
from tsjax.estimators import cautions, tables
from tsjax.estimators.base import Progress
from tsjax.estimators.gmm_result import GMMResult
from tsjax.estimators.moment_search import AbstractMomentEstimator
from tsjax.families.space import ParameterSpace


class GMM(AbstractMomentEstimator[GMMResult]):
    """Match the panel's moments to the model's exact ones.

    Args:
        moments: "default", "paper", a `MomentSet`, or a function of `(model, noise_sd, panel)`
            that returns a row of terms for each date, whose means are zero at the truth.
        weight: the inverse of the long-run covariance ("optimal") or of its "diagonal"; or, as in
            the "paper", of the terms' outer product. Standard errors allow for any of them.
        steps: "one" keeps the first weight, which needs no estimate; "two" updates it once;
            "iterated" until the estimate settles; and "continuous" at every point.
        bandwidth: the lags of the long-run covariance, by default automatic.
        prewhiten: whether a VAR first takes the persistence out of the terms.
        kurtosis: estimate the noise's, as `noise_kurtosis`, and do not take it to be 3.
        candidates: random points that are tried in one batch.
        starts: how many of them are polished by gradients. By default the family decides.
        tolerance, max_evaluations: as for `QML`.
    """

    async def solve(
        self,
        space: ParameterSpace,
        panel: Panel,
        guesses: Iterator[np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> GMMResult:
        search = await self.search(space, panel, guesses, rng, progress)
        common = tables.common_fields(space, panel, search.x)
        table, covariances = tables.tabulate(
            space, *space.linearise(search.x), search.assessment.sampling
        )
        cov = covariances["sandwich"]
        table.insert(1, "se", tables.standard_errors(table, cov))
        return GMMResult(
            **common,
            **search.fields(self.weight),
            table=table,
            converged=not search.failures,
            warnings=(
                *search.failures,
                *search.doubts,
                *cautions.about_parameters(space, table, cov),
                *cautions.about_model(
                    common["model"], common["smoothed"], panel, common["factor_names"]
                ),
            ),
            steps=self.steps,
            covariance=cov,
            moment_cov=np.asarray(search.long_run.cov),
        )
