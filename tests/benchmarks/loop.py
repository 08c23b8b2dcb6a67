"""A whole adaptive fit against as many bare simulations and NumPy summaries."""

import numpy as np

import abcel_models
from tests.benchmarks.timing import quantile_summaries, sorted_summaries, timed


def bare(model, summaries, n_simulations):
    rng, n = np.random.default_rng(0), min(n_simulations // model.m, 3000)

    def run():
        for _ in range(n):
            summaries(model.simulator(**model.truth, rng=rng, n_replicates=model.m))

    return timed(run)[0] * n_simulations / (n * model.m)


def rows():
    normal = {"np.mean": lambda X: X.mean(axis=1)}
    g_and_k = {"np.quantile": quantile_summaries, "a sort": sorted_summaries}
    for model, baselines, target, n_fits in (
        (abcel_models.g_and_k(), g_and_k, "1.2×", 1),
        (abcel_models.normal_mean(), normal, "3×", 15),
    ):
        model.fit(n_warmup=1, n_draws=1, random_state=0)
        totals = np.zeros(1 + len(baselines))
        for seed in range(n_fits):
            seconds, fit = timed(model.fit, random_state=seed)
            totals += [seconds, *(bare(model, f, fit.n_simulations_) for f in baselines.values())]
        whole, *others = totals / n_fits
        for name, other in zip(baselines, others, strict=True):
            yield (
                f"adaptive fit of {model.name}, against its simulations and {name}",
                target,
                f"{whole / other:.2f}× the time",
                f"{whole:.2f} s; {other:.2f} s",
            )
