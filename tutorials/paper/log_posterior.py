"""The log-posterior and its noise, for a normal variance and a normal mean."""

import matplotlib.pyplot as plt
import numpy as np
from common import header, row, save, start
from scipy import stats

from abcel.plots import LogPosteriorDisplay, MarginalsDisplay
from abcel_models import normal_mean, normal_variance

options = start(__doc__)
settings = {"sampler": "importance", "random_state": options.seed, "n_jobs": options.jobs}
n_repeats, n_points, ess = (3, 15, 30) if options.quick else (100, 60, 4000)
figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")


def exact_variance(summary, observed, variances):
    """The log-likelihood of the one summary of 100 values."""
    if summary == "mean_square":
        return stats.gamma(50, scale=variances / 50).logpdf(observed)
    normal = stats.norm(0, np.sqrt(variances))
    return 99 * normal.logcdf(observed) + normal.logpdf(observed)


header("summary", "m", "shift of the mean, in exact sds", "sd over the exact sd")
for ax, summary in zip(axes[0], ("mean_square", "maximum"), strict=True):
    model = normal_variance(summaries=summary)
    grid, fine = np.linspace(1, 9.99, n_points), np.linspace(0.01, 10, 2000)
    for m in (25, 50, 500):
        fit = model.fit(m=m, target_ess=ess, **settings)
        LogPosteriorDisplay.from_estimator(fit, grid, n_repeats=n_repeats, label=f"m = {m}", ax=ax)
        exact = exact_variance(summary, fit.observed_summaries_.item(), fine)
        weights = np.exp(exact - exact.max())
        mean, sd = (
            np.average(fine, weights=weights),
            np.sqrt(np.cov(fine, aweights=weights, ddof=0)),
        )
        table = fit.summary().squeeze()
        shift = f"{(table['mean'].item() - mean) / sd:+.2f} ± {table['mcse'].item() / sd:.2f}"
        row(summary, m, shift, f"{table['sd'].item() / sd:.2f}")
    ax.plot(fine, exact - exact.max(), "k--", label="exact")
    ax.set(title=f"variance, from the {summary.replace('_', ' ')}", xlim=(1, 10), ylim=(-8, 1.5))
    ax.legend(frameon=False, fontsize="small", loc="lower right")

fit = normal_mean().fit(target_ess=ess, **settings)
exact = stats.norm(fit.observed_summaries_.item() * 100 / 101, 101**-0.5)
grid = exact.mean() + exact.std() * np.linspace(-3.5, 3.5, n_points)
left, right = axes[1]
LogPosteriorDisplay.from_estimator(fit, grid, n_repeats=10 * n_repeats, label="m = 25", ax=left)
left.plot(grid, exact.logpdf(grid) - exact.logpdf(exact.mean()), "k--")
right.plot(grid, exact.pdf(grid), "k--", label="exact")
MarginalsDisplay.from_estimator(fit, ax=right)
left.set_title("mean, from the mean")
save(figure, options, "log_posterior")
