"""Print the timings of docs/summaries.md. Run it with OMP_NUM_THREADS=1.

Each figure is processor time, the best of 30 rounds, with the two contenders taking turns.
"""

import time
import timeit

import numpy as np
from sklearn.pipeline import make_union
from sklearn.preprocessing import FunctionTransformer

from abcel.summaries import Concordance, GraphCounts, Length, Moments, Quantiles, SummaryPipeline
from abcel.summaries.reducer import make_reducer

QUARTILES = (0.25, 0.5, 0.75)


def numpy_arch(X):
    centred = X**2 - (X**2).mean(1, keepdims=True)
    signs = np.where(centred[:, 1:] * centred[:, :-1] >= 0, 1, -1)
    return np.column_stack([*np.quantile(abs(X), QUARTILES, axis=1), signs.sum(1) / X.shape[1]])


def numpy_graphs(X):
    A = X.astype(np.float32)
    return np.column_stack([A.sum((1, 2)) / 2, (A @ A * A).sum((1, 2)) / 6])


def cases(rng):
    normal, long = rng.normal(size=(40, 100)), rng.normal(size=(40, 1000))
    ragged = [rng.normal(size=n) for n in rng.poisson(112, 25)]
    upper = np.triu(rng.random((25, 100, 100)) < 0.1, 1)
    mean = ("mean", Moments(1))
    union = make_union(
        FunctionTransformer(lambda X: X.mean(1, keepdims=True)),
        FunctionTransformer(lambda X: np.quantile(X, QUARTILES, axis=1).T),
    ).fit(long)
    both = [mean, ("q", Quantiles())]
    yield "mean | np.mean", normal, [mean], lambda X: X.mean(1, keepdims=True)
    yield "mean | np.add.reduce", normal, [mean], lambda X: np.add.reduce(X, 1)[:, None] / 100
    yield "mean, quartiles | FeatureUnion", long, both, union.transform
    yield "ARCH | NumPy", long, [("q", [np.abs, Quantiles()]), ("c", Concordance())], numpy_arch
    yield (
        "ragged | NumPy loop",
        ragged,
        [("n", Length()), mean, ("median", Quantiles(0.5))],
        lambda X: np.array([[len(x), x.mean(), np.median(x)] for x in X]),
    )
    yield "graphs | matmul", upper | upper.transpose(0, 2, 1), [("g", GraphCounts())], numpy_graphs


def microseconds(function, batch, calls):
    return (
        timeit.timeit(lambda: function(batch), number=calls, timer=time.process_time) / calls * 1e6
    )


if __name__ == "__main__":
    for title, batch, branches, plain in cases(np.random.default_rng(0)):
        reducer = make_reducer(SummaryPipeline(branches), batch)
        np.testing.assert_allclose(reducer(batch), plain(batch))
        calls = max(1, int(1000 / microseconds(reducer, batch, 3)))
        rounds = [[microseconds(f, batch, calls) for f in (reducer, plain)] for _ in range(30)]
        print("{:32} {:8.1f} µs {:8.1f} µs".format(title, *np.min(rounds, 0)))
