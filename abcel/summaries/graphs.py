"""Counts of small subgraphs, for network models."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from abcel.data.arrays import refuse_masked, to_float
from abcel.data.containers import is_data_array, is_graph, is_sparse
from abcel.data.labels import Labels, table_labels
from abcel.exceptions import InputError, SummaryError
from abcel.summaries.machinery.base import Summary, Targets
from abcel.summaries.machinery.batch import Batch
from abcel.validation import check_choice, refusal

# Up to this many nodes, a dense array is quicker than SciPy's sparse products.
_DENSE_LIMIT = 500


class _Census(NamedTuple):
    """What every count is computed from, for graphs of one size."""

    degrees: np.ndarray  # (graphs, nodes)
    arcs: np.ndarray  # (graphs,)
    triangles: np.ndarray  # (graphs,)


def _stars(degrees: np.ndarray, leaves: int) -> np.ndarray:
    ways = np.ones(degrees.shape)
    for taken in range(leaves):
        ways = ways * (degrees - taken) / (taken + 1)
    return ways.sum(1)


_COUNTS: dict[str, Callable[[_Census], Any]] = {
    "nodes": lambda census: census.degrees.shape[1],
    "edges": lambda census: census.degrees.sum(1) // 2,
    "triangles": lambda census: census.triangles,
    "two_stars": lambda census: _stars(census.degrees, 2),
    "three_stars": lambda census: _stars(census.degrees, 3),
    "four_stars": lambda census: _stars(census.degrees, 4),
    "isolates": lambda census: (census.degrees == 0).sum(1),
    "max_degree": lambda census: census.degrees.max(1) if census.degrees.size else np.nan,
    "arcs": lambda census: census.arcs,
    "mutual": lambda census: census.arcs - census.degrees.sum(1) // 2,
}


class GraphCounts(Summary):
    """Counts of edges, triangles and other small subgraphs.

    A data set is a networkx graph, or a square adjacency array, dense or sparse, in which every
    non-zero entry is a link. Weights and self-loops are ignored, and parallel edges count once.
    A directed graph counts as the undirected one that has an edge wherever there is a link in
    either direction; only ``"arcs"`` and ``"mutual"`` see directions. Large sparse graphs are
    never made dense.

    Parameters
    ----------
    counts : str or sequence of str, default=("edges", "triangles")
        Any of ``"nodes"``, ``"edges"``, ``"triangles"``, ``"two_stars"``, ``"three_stars"``,
        ``"four_stars"`` (a node with that many of its neighbours), ``"isolates"``,
        ``"max_degree"``, ``"arcs"`` (ordered pairs with a link, so two for an undirected edge)
        and ``"mutual"`` (pairs linked both ways).

    Examples
    --------
    >>> import networkx as nx
    >>> GraphCounts().fit_transform([nx.complete_graph(4), nx.karate_club_graph()])
    array([[ 6.,  4.],
           [78., 45.]])
    """

    def __init__(self, counts: str | Sequence[str] = ("edges", "triangles")) -> None:
        self.counts = counts

    def _learn(self, batch: Batch, labels: Labels, targets: Targets) -> Labels:
        counts = [self.counts] if isinstance(self.counts, str) else self.counts
        if not isinstance(counts, Sequence | np.ndarray) or not len(counts):
            raise refusal("counts", f"one or more of {list(_COUNTS)}", self.counts)
        for count in counts:
            check_choice("counts", count, _COUNTS)
        if targets.gaps:
            raise SummaryError(
                "GraphCounts cannot take a graph with gaps. Fill them in a function."
            )
        self._counts = list(counts)
        return table_labels(self._counts)

    def _apply(self, batch: Batch) -> Batch:
        data = batch.data
        if isinstance(data, np.ndarray):
            return Batch(self._count_dense(data))
        return Batch(np.concatenate([self._count_one(graph) for graph in data]))

    def _tabulate(self, census: _Census) -> np.ndarray:
        table = np.empty((len(census.arcs), len(self._counts)))
        for column, count in enumerate(self._counts):
            table[:, column] = _COUNTS[count](census)
        return table

    def _count_dense(self, adjacency: np.ndarray) -> np.ndarray:
        from abcel.summaries.machinery.triangles import dense_census

        _check_square(adjacency.shape[1:])
        refuse_masked(adjacency)
        whole = adjacency.dtype.kind in "biu"
        adjacency = np.asarray(adjacency) if whole else to_float(adjacency)
        table = self._tabulate(_Census(*dense_census(adjacency)))
        if not whole:
            table[np.isnan(adjacency).any((1, 2))] = np.nan
        return table

    def _count_one(self, graph: Any) -> np.ndarray:
        if is_graph(graph):
            n, tails, heads = _networkx_links(graph)
        elif is_sparse(graph):
            _check_square(graph.shape)
            entries = sparse.coo_array(graph.tocsr())  # adds up repeated entries
            if np.isnan(entries.data).any():
                return np.full((1, len(self._counts)), np.nan)
            linked = entries.data != 0
            n, tails, heads = graph.shape[0], entries.row[linked], entries.col[linked]
        else:
            return self._count_dense(np.asanyarray(_in_node_order(graph))[None])
        if n <= _DENSE_LIMIT:
            adjacency = np.zeros((1, n, n), bool)
            adjacency[0, tails, heads] = True
            return self._count_dense(adjacency)
        return self._tabulate(_sparse_census(n, tails, heads, "triangles" in self._counts))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            "GraphCounts needs each data set to be a networkx graph or a square adjacency array, "
            f"got a data set of shape {shape}. For a single graph, pass [graph]."
        )


def _in_node_order(adjacency: Any) -> Any:
    """Put the columns of a labelled adjacency array in the order of its rows."""
    if is_data_array(adjacency) and adjacency.ndim == 2:
        adjacency = adjacency.to_pandas()
    if hasattr(adjacency, "columns") and set(adjacency.columns) == set(adjacency.index):
        return adjacency[adjacency.index] if adjacency.index.is_unique else adjacency
    return adjacency


def _networkx_links(graph: Any) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of nodes and the ends of each arc; an undirected edge gives two arcs."""
    position = {node: i for i, node in enumerate(graph)}
    neighbours = dict(graph.adjacency())
    sizes = np.array([len(neighbours[node]) for node in position], np.intp)
    heads = [position[other] for node in position for other in neighbours[node]]
    return len(position), np.arange(len(position)).repeat(sizes), np.array(heads, np.intp)


def _sparse_census(n: int, tails: np.ndarray, heads: np.ndarray, with_triangles: bool) -> _Census:
    proper = tails != heads
    tails, heads = tails[proper].astype(np.int64), heads[proper].astype(np.int64)
    low, high = np.divmod(np.unique(np.minimum(tails, heads) * n + np.maximum(tails, heads)), n)
    degrees = np.bincount(low, minlength=n) + np.bincount(high, minlength=n)
    triangles = 0
    if with_triangles:
        # Pointing each edge at its end of higher degree keeps a hub from filling the product.
        swap = degrees[low] > degrees[high]
        ends = np.where(swap, high, low), np.where(swap, low, high)
        upward = sparse.csr_array((np.ones(len(low), np.int64), ends), shape=(n, n))
        triangles = (upward @ upward).multiply(upward).sum()
    return _Census(degrees[None], np.array([len(tails)]), np.array([triangles]))
