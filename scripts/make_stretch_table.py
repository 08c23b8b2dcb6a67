"""Make abcel/likelihoods/stretch_table.py, or measure the stretch at one (m, r).

    python scripts/make_stretch_table.py
    python scripts/make_stretch_table.py --at 40 4

With r standard Gaussian summaries for their r means, a posterior draw lies at c √S v + e from
the observed point. The three parts are independent, and only v needs simulation:

- e, the error of the cloud's mean, is N(0, I / m).
- m S, the cloud's scatter, is Wishart with m + 1 degrees of freedom: m − 1, one more from the
  volume of the hull, and one more from the added entropy, here the Gaussian one.
- v, a position in the whitened cloud, is spherical, with density E[exp(mean log weight)].

The density of |v| is integrated along one ray of each cloud. In many dimensions a few clouds
hold most of the mass, so a Metropolis chain draws clouds in proportion to their ray's integral.
The stretch c then solves P(c √S v + e ≤ 1.96) = 0.975 in one coordinate. A polynomial in
log r and log(m − r) smooths the Monte Carlo error out of the table.
"""

import argparse
import math
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import optimize, special

from abcel.likelihoods.compilation import Array
from abcel.likelihoods.solver import MAX_ITERATIONS, solve_weights
from abcel.likelihoods.whitening import POINT, whiten_cloud

SUMMARIES = (1, 2, 3, 4, 6, 8, 12, 18, 27, 40)
SURPLUS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096)
TABLE = Path(__file__).parents[1] / "abcel" / "likelihoods" / "stretch_table.py"
NODES, NODE_WEIGHTS = legendre.leggauss(6)
DEGREE = 6


def integrate_ray(replicates: Array) -> tuple[float, Array, Array]:
    """Return the log integral along one ray from the mean, its radii and their shares."""
    r = replicates.shape[1]
    cloud, frame, _ = whiten_cloud(replicates, np.zeros(r))
    frame[POINT] = 0.0

    def mean_log_weight(radius: float) -> float:
        frame[POINT, 0] = radius
        return solve_weights(cloud, frame, 1.0, 1e-3, MAX_ITERATIONS)[0]

    inside, outside = 0.0, float(cloud[0].max())
    for _ in range(0 if r == 1 else 10):
        middle = (inside + outside) / 2
        if mean_log_weight(middle) > -math.inf:
            inside = middle
        else:
            outside = middle
    edge = outside if r == 1 else max(inside, outside / 2)
    # The share of the ray's volume within a radius is 1 − x², which puts nodes near the edge.
    x = (NODES + 1) / 2
    radii = edge * (1 - x**2) ** (1 / r)
    masses = NODE_WEIGHTS * x * np.exp([mean_log_weight(radius) for radius in radii])
    total = masses.sum()
    if total == 0:
        return -math.inf, radii, masses
    return r * math.log(edge) + math.log(total), radii, masses / total


def sample_radii(m: int, r: int, n_clouds: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return values of |v| and their probabilities, from a Crank-Nicolson chain of clouds."""
    replicates = rng.standard_normal((m, r))
    current = integrate_ray(replicates)
    step, kept = 1.0, []
    for index in range(-n_clouds // 4, n_clouds):
        proposal = math.sqrt(1 - step**2) * replicates + step * rng.standard_normal((m, r))
        proposed = integrate_ray(proposal)
        accepted = rng.exponential() > current[0] - proposed[0]
        if accepted:
            replicates, current = proposal, proposed
        if index < 0:
            step = min(1.0, step * math.exp(0.2 * (accepted - 0.3)))
        else:
            kept.append(current[1:])
    radii, shares = np.concatenate(kept, axis=1)
    return radii, shares / shares.sum()


def measure_stretch(m: int, r: int, effort: float = 1.0, seed: int = 0) -> float:
    """Estimate the stretch for m replicates of r summaries."""
    rng = np.random.default_rng([seed, m, r])
    n_clouds = max(8, round(effort * np.clip(1e8 / (m * (r + 4) ** 2), 80, 5000)))
    radii, shares = sample_radii(m, r, n_clouds, rng)
    size = 200_000
    directions = np.sqrt(rng.beta(0.5, (r - 1) / 2, size)) if r > 1 else 1.0
    scales = np.sqrt(rng.chisquare(m + 1, size) / m)
    positions = rng.choice(radii, size, p=shares) * directions * scales
    limit = special.ndtri(0.975)

    def excess(stretch: float) -> float:
        above = special.ndtr((stretch * positions - limit) * math.sqrt(m))
        below = special.ndtr((-stretch * positions - limit) * math.sqrt(m))
        return float(np.mean(above + below)) - 0.05

    return optimize.brentq(excess, 0.1, 100.0, xtol=1e-4)


def smooth(stretches: Array) -> Array:
    """Fit log c by a polynomial in log r and log(m − r)."""
    axes = [np.log(values) for values in (SUMMARIES, SURPLUS)]
    x, y = np.meshgrid(*(2 * (v - v[0]) / np.ptp(v) - 1 for v in axes), indexing="ij")
    degrees = np.add.outer(np.arange(DEGREE + 1), np.arange(DEGREE + 1)).ravel()
    basis = chebyshev.chebvander2d(x.ravel(), y.ravel(), [DEGREE, DEGREE])[:, degrees <= DEGREE]
    coefficients = np.linalg.lstsq(basis, np.log(stretches).ravel())[0]
    return np.exp(basis @ coefficients).reshape(stretches.shape)


def write_table(stretches: Array) -> None:
    """Write the table as a Python module."""
    rows = "".join(f"    ({', '.join(f'{c:.3f}' for c in row)}),\n" for row in stretches)
    TABLE.write_text(
        '"""The stretch by r (rows) and m - r (columns). Made by scripts/make_stretch_table.py."""'
        f"\n\nSUMMARIES = {SUMMARIES}\nSURPLUS = {SURPLUS}\nSTRETCH = (\n{rows})\n"
    )


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--at", nargs=2, type=int, metavar=("M", "R"), help="print one value")
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of clouds")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.at:
        m, r = options.at
        print(f"{measure_stretch(m, r, options.effort, options.seed):.3f}")
        return
    measured = np.empty((len(SUMMARIES), len(SURPLUS)))
    for row, r in zip(measured, SUMMARIES, strict=True):
        row[:] = [measure_stretch(r + n, r, options.effort, options.seed) for n in SURPLUS]
        print(f"r = {r:2}:", *(f"{c:.3f}" for c in row), flush=True)
    smoothed = smooth(measured)
    changes = np.abs(np.log(smoothed / measured))
    print(f"Smoothing moved the values by {changes.mean():.2%}, at most {changes.max():.2%}.")
    write_table(smoothed)


if __name__ == "__main__":
    main()
