"""Random graphs with independent edges."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special, stats

from abcel import GraphCounts, InputError, SummaryPipeline
from abcel.compiling import compiled
from abcel.data.arrays import finite_copy

from ._checks import check_parameter, check_size
from ._model import Model, SizedSimulator

_MINIMUM_SIZE = 4
_LARGEST_SIZE = 5000  # a batch of 25 dense graphs then takes about 1 GB


def erdos_renyi(n: int | None = None, covariates: Any = None) -> Model:
    """An undirected graph in which each pair of nodes is joined with probability ``p``.

    The prior is Beta(1.5, 1.5), and the summaries are the numbers of edges and of triangles,
    with m = 25. The paper gives no true value; ours is p = 0.3.

    The form with covariates is our extension. With x the covariates, each standardised, nodes i
    and j are joined with log-odds ``logit(p) + effect · (x[i] + x[j])``. Each effect has a
    N(0, 1) prior and a truth of 0.5, and adds the summary ``x · degrees`` and 25 to m.

    Parameters
    ----------
    n : int, optional
        The number of nodes, up to 5,000. By default 100, or the length of ``covariates``.
    covariates : array-like of shape (n,) or (n, d), optional
        A row for each node. One covariate gives the parameter ``effect``; several give
        ``effect_1``, ``effect_2`` and so on. The index of a pandas object is matched to the nodes
        of an observed networkx graph; other rows follow the order of the nodes.

    Returns
    -------
    Model
        Its data sets are boolean adjacency matrices of shape (n, n). ``fit`` also takes a
        networkx graph or a sparse matrix, ignoring weights and self-loops.

    Examples
    --------
    >>> erdos_renyi().simulate(0).shape
    (100, 100)
    >>> erdos_renyi(covariates=range(30)).truth
    {'p': 0.3, 'effect': 0.5}
    """
    branches: list[tuple[str, object]] = [("graph", GraphCounts(("edges", "triangles")))]
    if covariates is None:
        return _plain(100 if n is None else n, branches)

    x = _standardised(covariates)
    if n is not None and n != len(x):
        raise InputError(f"n is {n}, but covariates has {len(x)} rows. Leave n out.")
    model = _plain(len(x), branches)
    suffixes = [""] if x.shape[1] == 1 else [f"_{j + 1}" for j in range(x.shape[1])]
    effects = [f"effect{suffix}" for suffix in suffixes]
    weighted = [
        (f"weighted_degrees{suffix}", partial(_weighted_degrees, column))
        for suffix, column in zip(suffixes, x.T, strict=True)
    ]
    labelled = isinstance(covariates, pd.Series | pd.DataFrame)
    return replace(
        model,
        simulator=_CovariateSimulator(x, effects),
        prior={**model.prior, **{name: stats.norm() for name in effects}},
        summaries=SummaryPipeline([*branches, *weighted]),
        m=model.m * (1 + len(effects)),
        truth={**(model.truth or {}), **dict.fromkeys(effects, 0.5)},
        check_data=partial(
            _as_adjacency, n=len(x), nodes=list(covariates.index) if labelled else None
        ),
    )


def _plain(n: int, branches: list[tuple[str, object]]) -> Model:
    return Model(
        name="erdos_renyi",
        simulator=SizedSimulator(_simulate, _check_nodes(n)),
        prior={"p": stats.beta(1.5, 1.5)},
        summaries=SummaryPipeline(branches),
        m=25,
        truth={"p": 0.3},
        check_data=_as_adjacency,
    )


def _check_nodes(n: int) -> int:
    if check_size(n, _MINIMUM_SIZE) > _LARGEST_SIZE:
        raise InputError(
            f"This model simulates dense graphs of up to {_LARGEST_SIZE:,} nodes; got {n:,}. "
            "Give ABCel a simulator of sparse graphs instead."
        )
    return int(n)


def _standardised(covariates: Any) -> NDArray[np.float64]:
    x = finite_copy(covariates, "covariates")
    if x.ndim not in (1, 2) or x.size == 0:
        raise InputError(f"covariates must have shape (n,) or (n, d); got {x.shape}.")
    x = x.reshape(len(x), -1)
    if np.ptp(x, axis=0).all():
        x = (x - x.mean(axis=0)) / x.std(axis=0)
        if np.linalg.matrix_rank(x) == x.shape[1]:
            return x
    raise InputError(
        "A covariate is constant or a combination of the others, so its effect cannot be "
        "estimated. Leave it out."
    )


def _as_adjacency(graph: Any, n: int | None = None, nodes: list[Any] | None = None) -> Any:
    if isinstance(graph, nx.Graph):
        if nodes is not None and (len(nodes) != len(graph) or set(nodes) != set(graph)):
            raise InputError(
                f"The index of covariates ({nodes[:3]}, …) must name each of the graph's "
                f"{len(graph)} nodes ({list(graph)[:3]}, …) once. Index the covariates by node."
            )
        _check_nodes(len(graph))
        graph = nx.to_scipy_sparse_array(graph, nodelist=nodes, weight=None)
    if sparse.issparse(graph):
        _check_nodes(max(graph.shape))
        graph = graph.toarray()
    adjacency = finite_copy(graph, "observed") != 0
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise InputError(
            "observed must be a networkx graph or a square adjacency matrix; got shape "
            f"{adjacency.shape}. For a list of edges, pass networkx.Graph(edges)."
        )
    _check_nodes(len(adjacency))
    if n is not None and len(adjacency) != n:
        raise InputError(
            f"The graph has {len(adjacency)} nodes, but covariates has {n} rows. "
            "Give a row for each node."
        )
    if not np.array_equal(adjacency, adjacency.T):
        raise InputError(
            "The model is of undirected graphs, but observed has one-way edges. "
            "Pass graph.to_undirected(), or a symmetric matrix."
        )
    np.fill_diagonal(adjacency, False)
    return adjacency


def _weighted_degrees(covariate: NDArray[np.float64], adjacency: NDArray[Any]) -> float:
    return float(covariate @ adjacency.sum(axis=0))


def _simulate(
    n: int, p: float, rng: np.random.Generator, n_replicates: int = 1
) -> NDArray[np.bool_]:
    check_parameter("p", p, 0, 1)
    return _graphs(n, np.array([float(p)]), rng, n_replicates)


class _CovariateSimulator:
    """A batched simulator with a named parameter for the effect of each covariate."""

    def __init__(self, covariates: NDArray[np.float64], effects: list[str]) -> None:
        self.covariates = covariates
        self.effects = effects
        self.pairs = np.triu_indices(len(covariates), 1)
        named = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        self.__signature__ = inspect.Signature(
            [*map(named, ["p", *effects, "rng"]), named("n_replicates", default=1)]
        )

    def __call__(
        self, *, p: float, rng: np.random.Generator, n_replicates: int = 1, **effects: float
    ) -> NDArray[np.bool_]:
        check_parameter("p", p, 0, 1)
        if effects.keys() != set(self.effects):
            raise InputError(f"The effects are named {self.effects}; got {list(effects)}.")
        scores = self.covariates @ [effects[name] for name in self.effects]
        log_odds = special.logit(p) + scores[self.pairs[0]] + scores[self.pairs[1]]
        return _graphs(len(scores), special.expit(log_odds), rng, n_replicates)


def _graphs(
    n: int, probabilities: NDArray[np.float64], rng: np.random.Generator, n_replicates: int
) -> NDArray[np.bool_]:
    """Draw graphs from one probability, or one for each pair in the order of ``triu_indices``.

    A pair is joined when a uniform falls below its probability. The uniform's first byte settles
    that 255 times in 256, and only then is the rest of it drawn.
    """
    n_pairs = n * (n - 1) // 2
    scaled = 256.0 * probabilities
    levels = np.minimum(scaled, 255.0).astype(np.uint8)
    words = rng.integers(2**64, size=(n_replicates, -(-n_pairs // 8)), dtype=np.uint64)
    first_bytes = words.view(np.uint8)[:, :n_pairs]
    joined = first_bytes < levels
    ties = np.flatnonzero(first_bytes == levels)
    pairs = ties % len(levels)
    np.put(joined, ties, rng.random(len(ties)) < scaled[pairs] - levels[pairs])
    return _symmetric(joined, n)


@compiled()
def _symmetric(joined: NDArray[np.bool_], n: int) -> NDArray[np.bool_]:
    graphs = np.zeros((len(joined), n, n), dtype=np.bool_)
    for g in range(len(joined)):
        start = 0
        for i in range(n - 1):
            pairs = joined[g, start : start + n - 1 - i]
            row, column = graphs[g, i, i + 1 :], graphs[g, i + 1 :, i]
            for j in range(len(pairs)):
                row[j] = pairs[j]
            for j in range(len(pairs)):
                column[j] = pairs[j]
            start += len(pairs)
    return graphs
