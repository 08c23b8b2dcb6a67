"""Learning from one example in each simulation: its summaries, or a reduction of its whole data."""

import numpy as np

from abcel.prior import ParameterSpace
from abcel.recycling import audit as audits
from abcel.recycling.learning import Learner
from abcel.recycling.region import Region
from abcel.recycling.stage import Stage
from abcel.recycling.store import Simulations


class SummaryLearner(Learner):
    """Fits a ``Stage``, whose density is the ``likelihood`` named or that predicts best."""

    def __init__(
        self,
        space: ParameterSpace,
        observed: np.ndarray,
        shape: tuple[int, ...] | None,
        likelihood: str,
    ) -> None:
        super().__init__()
        self._problem, self._likelihood = (space, observed, shape), likelihood
        self._gain = np.nan, np.nan

    def fit(
        self,
        simulations: Simulations,
        region: Region | None,
        rng: np.random.Generator,
        *,
        rough: bool,
        left_out: np.ndarray | None = None,
    ) -> Stage:
        """Fit the emulators."""
        return Stage(*self._problem, simulations, region, rng, rough=rough, left_out=left_out)

    def audit(
        self, surrogate: Stage, fresh: Simulations, posterior: np.ndarray, rng: np.random.Generator
    ) -> audits.Audit:
        """Test the emulators, and the empirical likelihood against their mixture."""
        found = audits.audit(surrogate, fresh, surrogate.space.values(posterior), rng)
        if self._likelihood == "auto" and surrogate.n_datasets == 1:
            self._gain = audits.empirical_gain(surrogate, fresh, rng)
        return found

    def amend(self, surrogate: Stage, simulations: Simulations, rng: np.random.Generator) -> None:
        """Put the empirical likelihood in, if it was asked for or predicted clearly better."""
        gain, error = self._gain
        self.facts = {"empirical_gain": gain}
        if self._likelihood == "empirical" or gain > 2 * error:
            surrogate.use_empirical(rng)
