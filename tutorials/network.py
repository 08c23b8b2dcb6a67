"""A real network: friendships in Zachary's karate club (1977), which networkx ships."""

import networkx as nx
import numpy as np
from scipy import special, stats

from abcel import ABCel, GraphCounts, SummaryPipeline, SupportError
from abcel.plots import MarginalsDisplay

graph = nx.karate_club_graph()
observed = nx.to_numpy_array(graph, weight=None, dtype=bool)
clubs = np.array([club for _, club in graph.nodes(data="club")])
rivals = clubs[:, None] != clubs  # the pairs that took different sides when the club split


# The simulator returns adjacency arrays, many in one call.
def friendships(density, split, spread, rng, n_replicates):
    """Log-odds of a tie: a base, less a penalty between sides, plus both members' sociability."""
    sociability = rng.normal(0, spread, (n_replicates, 34, 1))
    log_odds = density - split * rivals + sociability + sociability.swapaxes(1, 2)
    ties = np.triu(rng.random(log_odds.shape) < special.expit(log_odds), 1)
    return ties | ties.swapaxes(1, 2)


# A branch of the summaries is a chain of steps, or any function of one graph.
summaries = SummaryPipeline(
    [
        ("size", [GraphCounts(("edges", "two_stars")), np.log1p]),
        ("across", lambda ties: ties[rivals].sum() / 2),
    ]
)
prior = {"density": stats.norm(-1, 2), "split": stats.norm(0, 3), "spread": stats.uniform(0, 3)}
estimator = ABCel(summaries, calibrate=True, sampler="importance", target_ess=200, random_state=0)

# A number fixes a parameter. If all members are equally sociable, the club's hubs are impossible.
try:
    estimator.fit(friendships, observed, prior | {"spread": 0.0})
except SupportError as error:
    print("Without sociability:", error, "\n")

# With sociability, the model can produce the summaries.
fit = estimator.fit(friendships, observed, prior)
print(fit, "\n")
MarginalsDisplay.from_estimator(fit).figure_.savefig("karate_posterior.png")

# The fit never saw the triangles.
triangles = GraphCounts("triangles")
predicted = triangles.transform(fit.predict(200)["data"].values[0])
print(f"Triangles: {triangles.transform([graph]).item():.0f} observed,", end=" ")
print(np.quantile(predicted, [0.025, 0.975]).round(), "predicted")
