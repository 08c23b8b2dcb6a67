"""Forecasting the second week of an outbreak from its first, beside what then happened."""

import numpy as np
import pandas as pd
from scipy import stats

from abcel import RecycledABCel, Vectorised
from abcel.plots import SeriesDisplay

# 1. Pupils in bed at a boarding school of 763 (British Medical Journal, 4 March 1978).
#    The fit sees seven days. The days to come are gaps, and so is all that nobody counted.
days = pd.date_range("1978-01-22", periods=14, name="date")
happened = pd.Series([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], days)
observed = pd.DataFrame({"in bed": happened[:7], "not yet infected": np.nan}, days)


# 2. The simulator runs through all 14 days, and returns both columns. It takes many θ at once.
def outbreak(beta, gamma, size, rng):
    """Infections and recoveries by chance, every three hours, with overdispersed counts."""
    healthy, ill, rows = np.full(len(beta), 762), np.ones(len(beta), int), []
    for _ in days:
        for _ in range(8):
            infected = rng.binomial(healthy, -np.expm1(-beta * ill / 763 / 8))
            recovered = rng.binomial(ill, -np.expm1(-gamma / 8))
            healthy, ill = healthy - infected, ill + infected - recovered
        rows.append([rng.negative_binomial(size, size / (size + ill)), healthy])
    return np.transpose(rows, (2, 0, 1))


prior = {
    "beta": stats.uniform(0.5, 3.5),
    "gamma": stats.uniform(0.1, 1.4),
    "size": stats.loguniform(1, 100),
}
fit = RecycledABCel(n_simulations=5000, random_state=0)
print(fit.fit(Vectorised(outbreak), observed, prior), "\n")

# 3. Each draw is a whole path that goes on from the days seen. Plain predict() would start afresh.
forecast = fit.predict(4000, conditional=True)
print("Its 90% intervals cover {coverage:.0%} of held-out simulations.".format(**forecast.attrs))
paths = forecast["data"].rename(data_dim_1="column").squeeze("chain", drop=True)
in_bed = paths.sel(column="in bed")[:, 7:]

# 4. Any question about the paths has an answer, also about what was never seen.
spared = paths.sel(column="not yet infected", date=days[6]).quantile([0.05, 0.95]).values
print("Not yet infected on the seventh day: {:.0f} to {:.0f}".format(*spared))
print(f"The chance that the peak has passed: {(in_bed.max('date') < 298).mean().item():.0%}\n")

# 5. What happened. The check above takes the model as true; only real data can test that.
#    The intervals are wide, and hold. But the median is too low at first and too high at the end:
#    the beds emptied faster than a constant rate of recovery expects.
table = in_bed.quantile([0.05, 0.5, 0.95], "draw").to_pandas().T.round().astype(int)
table["happened"] = happened
table["inside"] = table["happened"].between(table[0.05], table[0.95])
print(table, f"\nThe 90% intervals held {table['inside'].sum()} of the 7 days.")

display = SeriesDisplay.from_estimator(fit, forecast=forecast)
display.ax_.plot(happened[7:], "kx")
display.figure_.savefig("forecast.png", dpi=110)
