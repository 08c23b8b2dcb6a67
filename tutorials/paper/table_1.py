"""Table 1: the coverage and length of 95% intervals for a normal mean, under six summaries."""

from common import coverage_cells, header, row, start

from abcel import ABCel, check_coverage
from abcel_models import normal_mean

PAPER = {
    "mean": "0.95 / 0.360",
    "median": "0.95 / 0.446",
    "two_moments": "0.94 / 0.331",
    "mean_median": "0.94 / 0.330",
    "three_moments": "0.91 / 0.307",
    "quartiles": "0.93 / 0.329",
}

options = start(__doc__, repeats={"type": int, "default": 400}, calibrate={"action": "store_true"})
header("summaries", "m", "paper", "coverage", "length", "failed fits", "misfit warnings")
for name, published in PAPER.items():
    model = normal_mean(summaries=name)
    estimator = ABCel(
        model.summaries,
        model.m,
        calibrate=options.calibrate,
        sampler="importance",
        target_ess=30 if options.quick else 200,
    )
    result = check_coverage(
        estimator,
        model.simulator,
        model.prior,
        truth=model.truth,
        n_repeats=2 if options.quick else options.repeats,
        n_jobs=options.jobs,
        random_state=options.seed + list(PAPER).index(name),
    )
    row(name, model.m, published, *coverage_cells(result), result["misfit"].sum().item())
