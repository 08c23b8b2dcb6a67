"""Make abcel/likelihoods/stretch_table.py, or measure its entries at one (m, r).

    python -m tests.studies.stretch_table
    python -m tests.studies.stretch_table --at 40 4

With r standard Gaussian summaries for their r means, a posterior draw lies at c √S v + e from
the observed point. The three parts are independent, and only v needs simulation:

- e, the error of the cloud's mean, is N(0, I / m).
- m S, the cloud's scatter, is Wishart with m − 1 degrees of freedom. The volume of the hull adds
  one. The entropy, here the Gaussian one, adds one as published and removes one if calibrated.
- v, a position in the whitened cloud, is spherical, with density E[exp(mean log weight)]. If
  calibrated, it is measured from the centre that the cloud's skewness gives.

The density of v is integrated along one ray of each cloud. In many dimensions a few clouds hold
most of the mass, so a Metropolis chain draws clouds in proportion to their ray's integral.

SINGLE is the one c at which the published 95% interval is ±1.96. SIZE and SPREAD describe the
gamma distribution of c² at which the calibrated posterior has a standard normal's second and
fourth moments. A polynomial in log r and log(m − r) smooths the Monte Carlo error out of each.
"""

import argparse
import math
from pathlib import Path

import joblib
import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import optimize, special

from abcel.likelihoods.calibration import centring
from abcel.likelihoods.compilation import Array
from abcel.likelihoods.solver import MAX_ITERATIONS, solve_weights
from abcel.likelihoods.whitening import POINT, whiten_cloud

SUMMARIES = (1, 2, 3, 4, 6, 8, 12, 18, 27, 40)
SURPLUS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096)
TABLE = Path(__file__).parents[2] / "abcel" / "likelihoods" / "stretch_table.py"
NODES, NODE_WEIGHTS = legendre.leggauss(6)


def integrate_ray(replicates: Array) -> tuple[float, Array]:
    """Return the log integral along one ray from the mean, and a column for each of its nodes.

    The rows are the radius, its share of the integral, and the cloud's skewness along the ray
    and squared.
    """
    r = replicates.shape[1]
    cloud, frame, _ = whiten_cloud(replicates, np.zeros(r))
    frame[POINT] = 0.0

    def mean_log_weight(radius: float) -> float:
        frame[POINT, 0] = radius
        return solve_weights(cloud, frame, 1e-3, MAX_ITERATIONS)[0]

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
        return -math.inf, np.zeros((4, len(x)))
    skewness = cloud @ np.square(cloud).sum(axis=0) / len(replicates)
    nodes = np.broadcast_arrays(radii, masses / total, skewness[0], skewness @ skewness)
    return r * math.log(edge) + math.log(total), np.array(nodes)


def sample_rays(m: int, r: int, n_clouds: int, rng: np.random.Generator) -> Array:
    """Join the nodes of the rays of a Crank-Nicolson chain of clouds."""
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
            kept.append(current[1])
    return np.concatenate(kept, axis=1)


def single_stretch(m: int, r: int, radii: Array, shares: Array, rng: np.random.Generator) -> float:
    """Solve P(c √S v + e ≤ 1.96) = 0.975 in one coordinate."""
    size = 100_000
    directions = np.sqrt(rng.beta(0.5, (r - 1) / 2, size)) if r > 1 else 1.0
    scales = np.sqrt(rng.chisquare(m + 1, size) / m)
    positions = rng.choice(radii, size, p=shares) * directions * scales
    limit = special.ndtri(0.975)

    def excess(stretch: float) -> float:
        above = special.ndtr((stretch * positions - limit) * math.sqrt(m))
        below = special.ndtr((-stretch * positions - limit) * math.sqrt(m))
        return float(np.mean(above + below)) - 0.05

    return optimize.brentq(excess, 0.1, 100.0, xtol=1e-4)


def measure(m: int, r: int, effort: float = 1.0, seed: int = 0) -> dict[str, float]:
    """Estimate the table's entries, and the centring, for m replicates of r summaries."""
    rng = np.random.default_rng([seed, m, r])
    n_clouds = max(8, round(effort * np.clip(1e8 / (m * (r + 4) ** 2), 80, 5000)))
    radii, shares, along, squared = sample_rays(m, r, n_clouds, rng)
    shares /= shares.sum()
    shift = centring(m, r)
    distances = radii**2 - 2 * shift * radii * along + shift**2 * squared
    second, fourth = shares @ distances / r, shares @ distances**2 / (r * (r + 2))
    variation = second**2 / fourth * (m - 1) / (m + 1) - 1
    return {
        "SINGLE": single_stretch(m, r, radii, shares, rng),
        "SIZE": second**-0.5,
        "SPREAD": variation * (r + 2) / 2,  # 1 for a ball with a hard edge
        "centring": shares @ (radii * along) / (shares @ squared),
    }


def smooth(values: Array, degree: int) -> Array:
    """Fit a table by a polynomial in log r and log(m − r)."""
    axes = [np.log(values) for values in (SUMMARIES, SURPLUS)]
    x, y = np.meshgrid(*(2 * (v - v[0]) / np.ptp(v) - 1 for v in axes), indexing="ij")
    degrees = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)).ravel()
    basis = chebyshev.chebvander2d(x.ravel(), y.ravel(), [degree, degree])[:, degrees <= degree]
    fitted = (basis @ np.linalg.lstsq(basis, values.ravel())[0]).reshape(values.shape)
    changes = np.abs(fitted - values)
    print(f"Smoothing moved the values by {changes.mean():.3f}, at most {changes.max():.3f}.")
    return fitted


def write_tables(tables: dict[str, Array]) -> None:
    """Write the tables as a Python module."""
    text = (
        '"""Stretches by r (rows) and m - r (columns). Made by tests/studies/stretch_table.py."""'
        f"\n\nSUMMARIES = {SUMMARIES}\nSURPLUS = {SURPLUS}\n"
    )
    for name, table in tables.items():
        rows = "".join(f"    ({', '.join(f'{c:.3f}' for c in row)}),\n" for row in table)
        text += f"{name} = (\n{rows})\n"
    TABLE.write_text(text)


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--at", nargs=2, type=int, metavar=("M", "R"), help="print one entry")
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of clouds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    if options.at:
        entries = measure(*options.at, options.effort, options.seed)
        print(*(f"{name} {value:.3f}" for name, value in entries.items()))
        print(f"The formula for the centring gives {centring(*options.at):.3f}.")
        return
    cells = joblib.Parallel(options.jobs)(
        joblib.delayed(measure)(r + n, r, options.effort, options.seed)
        for r in SUMMARIES
        for n in SURPLUS
    )

    def table(name: str) -> Array:
        return np.reshape([cell[name] for cell in cells], (len(SUMMARIES), -1))

    write_tables(
        {
            "SINGLE": np.exp(smooth(np.log(table("SINGLE")), 6)),
            "SIZE": np.exp(smooth(np.log(table("SIZE")), 6)),
            "SPREAD": smooth(table("SPREAD"), 4).clip(0, 1),
        }
    )


if __name__ == "__main__":
    main()
