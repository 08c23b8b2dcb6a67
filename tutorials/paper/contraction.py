"""The posterior closes in on the truth as the data grow."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from common import header, row, save, start

from abcel.plots import MarginalsDisplay
from abcel_models import arch, normal_mean

options = start(__doc__)
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
header("parameter", "sd at each n", "slope of log sd on log n")
for build, sizes, panels in (
    (normal_mean, (100, 400, 1600), axes[:1]),
    (arch, (250, 1000, 4000, 16000), axes[1:]),
):
    sizes = sizes[:2] if options.quick else sizes
    # Each data set is the start of the longest, as when a study goes on collecting.
    # The longest ARCH series takes ten minutes: few of its estimates are feasible.
    model = build(n=sizes[-1])
    data = model.simulate(options.seed)
    settings = {"target_ess": 30 if options.quick else 200, "random_state": options.seed}
    fits = {
        f"n = {n}": model.fit(data[:n], sampler="importance", n_jobs=options.jobs, **settings)
        for n in sizes
    }
    MarginalsDisplay.from_estimator(fits, truth=model.truth, ax=panels)
    for name in model.prior:
        sds = [fit.posterior_[name].std().item() for fit in fits.values()]
        slope = np.polyfit(np.log(sizes), np.log(sds), 1)[0]
        cells = ", ".join(f"{sd:.3f} at {n}" for sd, n in zip(sds, sizes, strict=True))
        row(f"{model.name}: `{name}`", cells, f"{slope:.2f}")
    for label, fit in fits.items():
        share = fit.diagnostics_["feasible_share"]
        print(f"{label}: {fit.n_simulations_:,} simulations, {share:.0%} feasible", file=sys.stderr)
save(figure, options, "contraction")
