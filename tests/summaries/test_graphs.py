import tracemalloc
from math import comb

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from abcel.exceptions import InputError, InputTypeError
from abcel.summaries import GraphCounts, Length, SummaryPipeline


def reference(graph):
    arcs = {(a, b) for a, b in nx.DiGraph(graph).edges if a != b}
    simple = nx.Graph(list(arcs))
    simple.add_nodes_from(graph)
    degrees = [degree for _, degree in simple.degree]
    return {
        "nodes": len(simple),
        "edges": simple.number_of_edges(),
        "triangles": sum(nx.triangles(simple).values()) // 3,
        "two_stars": sum(comb(d, 2) for d in degrees),
        "three_stars": sum(comb(d, 3) for d in degrees),
        "four_stars": sum(comb(d, 4) for d in degrees),
        "isolates": nx.number_of_isolates(simple),
        "max_degree": max(degrees),
        "arcs": len(arcs),
        "mutual": sum((b, a) in arcs for a, b in arcs) // 2,
    }


@pytest.mark.parametrize(
    ("n", "p"), [(1, 1), (7, 0.5), (64, 1), (65, 0.3), (130, 0.1), (520, 0.01)]
)
@pytest.mark.parametrize("directed", [False, True])
def test_every_form_agrees_with_networkx(n, p, directed):
    graph = nx.fast_gnp_random_graph(n, p, seed=n, directed=directed)
    graph.add_edges_from([(0, 0), (n - 1, n - 1)])
    expected = reference(graph)
    dense = nx.to_numpy_array(graph)
    weighted = dense * np.random.default_rng(0).choice([-0.3, 256.0], dense.shape)
    multi = nx.MultiDiGraph(graph) if directed else nx.MultiGraph(graph)
    multi.add_edges_from(list(graph.edges)[:5], weight=0)
    forms = [
        nx.relabel_nodes(graph, str),
        multi,
        dense.astype(bool),
        dense.astype(int) * 256,
        weighted,
        pd.DataFrame(dense).iloc[:, ::-1],
        sparse.csr_array(weighted),
        sparse.coo_matrix(dense),
    ]
    counts = GraphCounts(list(expected))
    assert_array_equal(counts.fit_transform(forms), [list(expected.values())] * len(forms))


def test_a_dense_batch_is_counted_graph_by_graph_and_left_whole():
    batch = (np.random.default_rng(0).random((4, 100, 100)) < 0.1).astype(np.uint8)
    batch.flags.writeable = False
    expected = [reference(nx.from_numpy_array(a, create_using=nx.DiGraph)) for a in batch]
    found = GraphCounts(list(expected[0])).fit_transform(batch)
    assert_array_equal(found, [list(row.values()) for row in expected])


def test_a_large_sparse_graph_with_a_hub_needs_little_memory():
    n = 10_000
    wheel = nx.relabel_nodes(nx.wheel_graph(n), {0: n // 2, n // 2: 0})
    adjacency = nx.to_scipy_sparse_array(wheel, nodelist=range(n))
    tracemalloc.start()
    found = GraphCounts().fit_transform([adjacency])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.tolist() == [[2 * (n - 1), n - 1]]
    assert peak < n * n / 10


def test_stored_zeros_are_not_links():
    adjacency = sparse.csr_array(([0.0, 1.0], ([0, 1], [1, 2])), shape=(3, 3))
    assert GraphCounts("edges").fit_transform([adjacency]).tolist() == [[1]]


def test_graph_without_nodes():
    summaries = SummaryPipeline([("g", GraphCounts(("edges", "max_degree"))), ("n", Length())])
    found = summaries.fit_transform([nx.Graph(), nx.path_graph(3)])
    assert_array_equal(found, [[0, np.nan, 0], [2, 2, 3]])


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"shape \(5,\)"):
        GraphCounts().fit(np.eye(5))
    with pytest.raises(InputTypeError, match=r"pass \[X\]"):
        GraphCounts().fit(nx.path_graph(3))
    with pytest.raises(InputError, match="'triangles'"):
        GraphCounts(["triangle"]).fit([np.eye(3)])
