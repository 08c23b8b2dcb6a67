"""How a likelihood evaluation ended."""

FEASIBLE = 0
"""The observed summaries are strictly inside the replicates' convex hull."""

INFEASIBLE = 1
"""They are outside the hull, or on its boundary up to rounding error."""

DEGENERATE = 2
"""The replicates are constant or collinear up to rounding error: the hull has no inside."""

UNCONVERGED = 3
"""The solver reached its iteration limit without settling the problem."""
