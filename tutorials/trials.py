"""From a table of trials to a checked posterior for each person, and for their population."""

import arviz
import numpy as np
import pandas as pd
from scipy import stats

from abcel import Each, Independent, JointPrior, RecycledABCel, Vectorised
from abcel.plots import ConditionsDisplay, ForestDisplay


# 1. The simulator makes one trial from its parameters and its conditions. This one is Vectorised,
#    so each argument is an array with an element for each of many trials.
@Vectorised
def race(skill, pace, difficulty, rng):
    """Two answers race, and the first is given. Skill speeds the right one, less so if hard."""
    lead = skill * np.where(difficulty == "easy", 1.0, 0.4)
    right, wrong = rng.lognormal([-pace - lead, -pace], 0.5)
    return {
        "rt": 0.2 + np.minimum(right, wrong),
        "answer": np.where(right < wrong, "right", "wrong"),
    }


# 2. A row for each trial, as pd.read_csv would give it. Here six people are simulated.
rng = np.random.default_rng(2)
people = ["Ada", "Ben", "Cho", "Dev", "Eli", "Fay"]
truth = {"skill": rng.normal(0.8, 0.3, len(people)), "pace": 0.3}
table = pd.DataFrame({"person": np.repeat(people, 40), "difficulty": ["easy", "hard"] * 120})
skills, paces = truth["skill"].repeat(40), np.full(len(table), truth["pace"])
table = table.assign(**race(skills, paces, table["difficulty"], rng))
print(table.head(), "\n")

# 3. given names what the experimenter set, and by names the groups. The other columns are outcomes.
observed = Independent(table, given=["difficulty"], by="person")
prior = JointPrior(
    {
        "mean_skill": stats.norm(0.5, 0.5),
        "sd_skill": stats.halfnorm(0, 0.4),
        "skill": Each(lambda mean_skill, sd_skill: stats.norm(mean_skill, sd_skill)),
        "pace": stats.norm(0, 0.5),  # one for all
    }
)

# 4. A simulation is one trial. Allow about 100 for each observed row.
fit = RecycledABCel(n_simulations=24_000, n_draws=2000, random_state=0).fit(race, observed, prior)
print(fit, "\n")

# 5. Can each person's posterior be trusted? Any reason against it makes them doubtful.
doubts = fit.doubts_.to_dataframe()
print(doubts[["n_rows", "expected_error", "tail_probability", "ess", "doubtful"]].round(2), "\n")

# 6. Does the model match each condition? If so, the mean residuals are near 0, and none is suspect.
print(fit.criticism_["condition_residual"].to_pandas().round(2))
print("Suspect conditions:", fit.criticism_["condition_suspect"].sum().item(), "\n")

# 7. The people's intervals, and the times of each answer over their predictions.
ForestDisplay.from_estimator(fit, truth=truth).figure_.savefig("trials_forest.png", dpi=110)
display = ConditionsDisplay.from_estimator(fit, split="answer")
display.figure_.savefig("trials_conditions.png", dpi=110)

# 8. The fit has each trial's log-likelihood, so ArviZ can estimate how well it would predict a new
#    trial of these people. arviz.compare sets that against another model's.
print(arviz.loo(fit.to_arviz()))
