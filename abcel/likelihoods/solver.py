"""Newton's method for the empirical-likelihood weights, with certificates.

With z_i the replicates less the observed point, the weights are w_i = 1 / (m t_i), where
t_i = 1 + λ·z_i and λ maximises Σ log t_i. The Newton step is a least-squares fit of a vector
of ones on the rows z_i / t_i. Its fitted values p_i are the relative changes of the t_i, so
the iteration needs neither λ nor a Hessian, and they also settle feasibility:

- If every p_i < 1, the positive weights (1 − p_i) / t_i balance the z_i: the point is inside.
  Convergence, Σ p_i² near 0, therefore proves feasibility.
- If every p_i ≥ 0, or every t_i ≥ 1, a plane through the point has all replicates on one
  side: it is not inside.
- In a whitened cloud |λ| is the standard deviation of the t_i, so no replicate lies further
  than (1 − min t_i) / |λ| behind the plane normal to λ. Once that is rounding error, the point
  is on the boundary.
"""

import math

import numpy as np

from abcel.likelihoods.compilation import Array, kernel
from abcel.likelihoods.logarithms import mean_log
from abcel.likelihoods.status import FEASIBLE, INFEASIBLE, UNCONVERGED
from abcel.likelihoods.whitening import POINT, ROUNDING

MAX_ITERATIONS = 200
_MAX_LINE_STEPS = 12

# The boundary's thickness, in standard deviations of the cloud and in its rounding errors.
_BOUNDARY = 1e-11
_BOUNDARY_ROUNDING_ERRORS = 4.0


@kernel
def solve_weights(
    cloud: Array, frame: Array, tolerance: float, max_iterations: int
) -> tuple[float, int, Array]:
    """Solve for the weights of a whitened cloud (r, m) at the frame's point.

    The last step is taken from a squared Newton decrement below ``tolerance``, which leaves
    about that relative error in the weights, and its square in the sum of their logs.

    Returns the mean log weight, the status, and an array whose last row holds the t_i.
    """
    r, m = cloud.shape
    work = np.empty((r + 2, m))  # A basis of the rows z_i / t_i, then p, then t.
    p, t = r, r + 1
    squared_radius = 0.0
    squared_rounding = 0.0
    for a in range(r):
        point = frame[POINT, a]
        squared_radius += point * point
        squared_rounding += frame[ROUNDING, a] * frame[ROUNDING, a]
        for i in range(m):
            work[a, i] = cloud[a, i] - point
    if not squared_radius < m:  # No whitened replicate is this far out.
        return -math.inf, INFEASIBLE, work
    boundary = _BOUNDARY + _BOUNDARY_ROUNDING_ERRORS * math.sqrt(squared_rounding)
    for i in range(m):
        work[t, i] = 1.0

    for _ in range(max_iterations):
        for i in range(m):
            work[p, i] = 0.0
        decrement = 0.0
        for a in range(r):
            norm = 0.0
            total = 0.0
            for i in range(m):
                norm += work[a, i] * work[a, i]
                total += work[a, i]
            inverse = 1.0 / norm
            slope = total * inverse
            decrement += slope * total
            for i in range(m):
                work[p, i] += slope * work[a, i]
            for b in range(a + 1, r):
                slope = 0.0
                for i in range(m):
                    slope += work[a, i] * work[b, i]
                slope *= inverse
                for i in range(m):
                    work[b, i] -= slope * work[a, i]
        if not decrement < math.inf:
            break

        length = 1.0
        if decrement > 0.1:  # Below this, the full step is safe and converges quadratically.
            lowest = 0.0
            for i in range(m):
                lowest = work[p, i] if work[p, i] < lowest else lowest
            if lowest == 0.0:
                return -math.inf, INFEASIBLE, work
            # Maximise Σ log(1 + length p_i) by Newton's method inside a bracket.
            low, high = 0.0, -1.0 / lowest
            length = 1.0 if high > 1.25 else 0.8 * high
            for _ in range(_MAX_LINE_STEPS):
                gradient = 0.0
                curvature = 0.0
                for i in range(m):
                    term = work[p, i] / (1.0 + length * work[p, i])
                    gradient += term
                    curvature += term * term
                if gradient * gradient < 0.02 * curvature:
                    break
                if gradient > 0.0:
                    low = length
                else:
                    high = length
                length += gradient / curvature
                if not low < length < high:
                    length = 0.5 * (low + high)

        total = 0.0
        squares = 0.0
        for i in range(m):
            factor = 1.0 + length * work[p, i]
            work[t, i] *= factor
            work[p, i] = 1.0 / factor
            total += work[t, i]
            squares += work[t, i] * work[t, i]
        if decrement < tolerance:
            return -math.log(m) - mean_log(work, t, m), FEASIBLE, work
        for a in range(r):
            for i in range(m):
                work[a, i] *= work[p, i]

        plane = 1.0 - boundary * math.sqrt(abs(squares - total * total / m) / m)
        behind = 0
        for i in range(m):
            behind += work[t, i] < plane
        if behind == 0 and decrement > 0.1:
            return -math.inf, INFEASIBLE, work
    return -math.inf, UNCONVERGED, work
