"""The edge probability of a random graph: one posterior, and the coverage of 95% intervals."""

import matplotlib.pyplot as plt
from common import coverage_cells, header, row, save, start

from abcel import ABCel, check_coverage
from abcel.plots import CoverageDisplay, MarginalsDisplay, QQDisplay
from abcel_models import erdos_renyi

options = start(__doc__, repeats={"type": int, "default": 400})
model = erdos_renyi()
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
fits = {}
header("posterior", "coverage", "length", "failed fits", "misfit warnings")
for label, calibrate in (("as published", False), ("calibrated", True)):
    estimator = ABCel(
        model.summaries,
        model.m,
        calibrate=calibrate,
        sampler="importance",
        target_ess=30 if options.quick else 100,
        n_jobs=options.jobs,
        random_state=options.seed,
    )
    fits[label] = model.fit(estimator=estimator, target_ess=30 if options.quick else 3000)
    n_repeats = 2 if options.quick else options.repeats
    result = check_coverage(
        estimator, model.simulator, model.prior, truth=model.truth, n_repeats=n_repeats
    )
    row(label, *coverage_cells(result), result["misfit"].sum().item())
    CoverageDisplay.from_result(result, label=label, ax=axes[2])
MarginalsDisplay.from_estimator(fits, truth=model.truth, ax=axes[0])
QQDisplay.from_estimator(fits, ax=axes[1])
save(figure, options, "erdos_renyi")
