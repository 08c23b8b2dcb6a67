"""Testing an emulator on simulations near the posterior that it has not seen.

An emulator is always a little wrong, so each test asks how far its error moves the posterior, and
objects only where that is both clear and large.

ranks
    Given one simulation, which of the audit's points made it? The emulator's answer is a posterior
    in which the true point's rank is uniform if the emulator is right. From it come the bias of
    the real posterior, which grows with the number of data sets, and the coverage.
leftover
    An emulator that ignores a part of the data has honest ranks, and returns the prior. So what its
    answer misses of the true point is regressed on the summaries and their products.
twins
    Two simulations at one point have independent noise. Where their residuals agree, the emulator
    has taken its own misfit for noise.
movement
    The posterior before it learns from these simulations is set against the posterior after.
"""

import numpy as np
from scipy import spatial, special, stats

from abcel.linalg import whitener
from abcel.recycling.emulation.empirical import EmpiricalDensity
from abcel.recycling.emulation.regression import Design, ridge
from abcel.recycling.findings import MIN_ROWS, SURE, Audit
from abcel.recycling.learning import Surrogate
from abcel.recycling.stage import Stage
from abcel.recycling.store import Simulations

_BLOCK = 200  # simulations that are ranked among each other
_MAX_BLOCKS = (3, 12)  # for one data set, and for many, whose bias must be measured more finely
_MIN_TWINS = 5  # pairs, for a correlation
_MAX_TESTED = 16  # summaries, whose products are searched for lost information
_WIDE_GAP = 2.0  # from a draw to the nearest simulation, beyond what the dimension makes usual
_EMPIRICAL_ROWS, _EMPIRICAL_CLOUDS = 300, 24  # tell densities apart by 0.02 nats
_MAX_EMPIRICAL = 8  # summaries, beyond which the empirical likelihood is too noisy to win
_MERCY = 0.01  # of the mixture, added to the empirical density, which is zero outside its hulls


def ranked(
    surrogate: Surrogate,
    fresh: Simulations,
    posterior: np.ndarray,
    blocks: tuple[int, int],
    power: float,
    rng: np.random.Generator,
    tested: np.ndarray | None = None,
) -> Audit:
    """Rank the true points of fresh simulations, under a ``power`` of a surrogate's likelihood.

    ``posterior`` holds its draws, as values. ``blocks`` are the size of a block, and their largest
    number. The ``tested`` summaries are searched for lost information.
    """
    k, n_sets = posterior.shape[1], surrogate.n_datasets
    first = np.unique(fresh.points, return_index=True, axis=0)[1]
    # Twins would only crowd out other points, but a design of many repeats has no others.
    candidates = first if len(fresh) <= 3 * len(first) else np.arange(len(fresh))
    rows = rng.permutation(candidates)[: blocks[0] * blocks[1]]
    ranks, bias, error = np.empty((0, k)), np.full(k, np.nan), np.full(k, np.nan)
    lost = np.ones(k)
    if len(rows) >= MIN_ROWS:
        # On the scale of the posterior's own quantiles, no heavy tail decides the bias.
        scores, draws = _normal_scores(
            *(surrogate.space.unwrapped(x, posterior) for x in (fresh.values, posterior))
        )
        parts = [
            _identify(
                power * surrogate.log_densities(fresh.points[own], fresh.summaries[own], rng),
                scores[own],
                rng,
            )
            for own in np.array_split(rows, -(-len(rows) // blocks[0]))
        ]
        ranks, truths, means = (np.vstack([part[i] for part in parts]) for i in range(3))
        bias, error = _bias(truths, means, np.mean([part[3] for part in parts], axis=0), draws)
        bias, error = n_sets * bias, n_sets * error
        if tested is not None:
            gained = leftover(fresh.summaries[np.ix_(rows, tested)], truths, means)
            lost = np.sqrt(1 + n_sets * gained * draws.var(axis=0))
    return Audit(ranks, bias, error, np.nan, np.nan, np.zeros(k), np.ones(k), lost, posterior)


def audit(
    stage: Stage, fresh: Simulations, posterior: np.ndarray, rng: np.random.Generator
) -> Audit:
    """Test a stage on fresh simulations. ``posterior`` holds its draws, as values."""
    columns, blocks = stage.parts[0][0], (_BLOCK, _MAX_BLOCKS[stage.n_datasets > 1])
    tested = columns if len(columns) <= _MAX_TESTED else None
    found = ranked(stage, fresh, posterior, blocks, 1.0, rng, tested)
    found.misfit, found.misfit_floor = _misfit(stage, fresh, rng)
    return found


def left_out(
    members: list[Stage], near: Simulations, posterior: np.ndarray, rng: np.random.Generator
) -> Audit:
    """Rank each of the simulations ``near`` under the member that was fitted without it.

    Of k members, the first has not seen the rows 0, k, 2k and so on, and the others likewise.
    """
    logs, k, space = np.empty((len(near), len(near))), len(members), members[0].space
    for fold, member in enumerate(members):
        logs[:, fold::k] = member.log_densities(near.points, near.summaries[fold::k], rng)
    scores, draws = _normal_scores(
        *(space.unwrapped(x, posterior) for x in (near.values, posterior))
    )
    ranks, truths, means, covariance = _identify(logs, scores, rng)
    bias, error = (members[0].n_datasets * own for own in _bias(truths, means, covariance, draws))
    ones, misfit = np.ones(len(bias)), _misfit_of_few(members[0], near, rng)
    return Audit(ranks, bias, error, *misfit, 0 * ones, ones, ones, posterior)


def _twins(simulations: Simulations) -> np.ndarray:
    """Return the rows of pairs that were simulated at one point: (2, pairs)."""
    _, first, copies = np.unique(simulations.points, True, True, axis=0)
    seconds = np.setdiff1d(np.arange(len(simulations)), first)
    _, once = np.unique(copies.ravel()[seconds], return_index=True)
    return np.array([first[copies.ravel()[seconds[once]]], seconds[once]])


def _twin_residuals(stage: Stage, some: Simulations, rng: np.random.Generator) -> np.ndarray:
    """Return those of the pairs that the density covers: (2, pairs, summaries)."""
    (columns, emulator), pairs = stage.parts[0], _twins(some)[:, : 3 * _BLOCK]
    if emulator.density is None or not pairs.size:
        return np.empty((2, 0, 0))
    points = stage.space.regressors(some.points[pairs[0]])
    cases = [emulator.cases(some.summaries[np.ix_(own, columns)], rng) for own in pairs]
    both = emulator.modelled(cases[0]) & emulator.modelled(cases[1])
    return np.array([emulator.residuals(points, own)[both] for own in cases])


def _misfit_of_few(
    stage: Stage, some: Simulations, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the share of the residuals' variance that twins lack, and its lower limit.

    A few pairs can show only a gross lack, and only in all summaries together. With none, the log
    of half their mean squared difference is that of a χ² over its degrees of freedom.
    """
    first, second = _twin_residuals(stage, some, rng)
    if (half := len(first) / 2) < 1.5:
        return np.nan, np.nan
    logs = np.log(np.square(first - second).mean(axis=0) / 2 + 1e-6)
    mean = logs.mean() - special.digamma(half) + np.log(half)
    margin = (SURE + 1) * np.sqrt(special.polygamma(1, half) / len(logs))  # its tail is long
    return float(max(-np.expm1(mean), 0)), float(-np.expm1(mean + margin))


def _normal_scores(values: np.ndarray, posterior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered = np.sort(values, axis=0)

    def scores(x: np.ndarray) -> np.ndarray:
        ranks = [
            sum(np.searchsorted(o, c, side) for side in ("left", "right"))
            for o, c in zip(ordered.T, x.T, strict=True)
        ]  # type: ignore[call-overload]
        return special.ndtri((np.transpose(ranks) / 2 + 0.5) / (len(values) + 1))

    return scores(values), scores(posterior)


def _identify(
    log_densities: np.ndarray, truths: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each truth's rank and centred value, its posterior mean, and the mean covariance.

    Simulation i came from point j with the chance p(x[i] | θ[j]) / Σ p(x[i] | θ[k]). That holds
    for any design, so the ranks need neither the prior nor the design's density.
    """
    truths = truths - truths.mean(axis=0)
    weights = special.softmax(np.fmax(log_densities, -1e12), axis=0).T
    below, tied = (
        np.einsum("ij,ijk->ik", weights, test(truths, truths[:, None]))
        for test in (np.less, np.equal)
    )
    means = weights @ truths
    covariance = (truths.T * weights.mean(axis=0)) @ truths - means.T @ means / len(means)
    return below + rng.random(tied.shape) * tied, truths, means, covariance


def _bias(
    truths: np.ndarray, means: np.ndarray, covariance: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the mean error among the audit's points into a shift of the posterior, in its sds.

    A tilt of the log-likelihood moves any posterior by its own covariance times the tilt. So a mean
    error m, among posteriors of covariance C, moves one of covariance V by V C⁻¹ m.
    """
    own = np.atleast_2d(np.cov(draws, rowvar=False))
    ridge = 1e-3 * np.eye(len(own))
    scale = np.linalg.solve(covariance + ridge, own) / np.sqrt(np.diag(own + ridge))
    noise = means - truths @ np.linalg.lstsq(truths, means, rcond=None)[0]
    return means.mean(axis=0) @ scale, (noise @ scale).std(axis=0) / np.sqrt(len(means))


def leftover(summaries: np.ndarray, truths: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the precision that the summaries surely add to each parameter's posterior ``means``.

    It is 1/v′ − 1/v, for the mean squared error v of the means and v′ of a regression that corrects
    them, each row left out. The difference of the two is first lowered by its standard errors.
    """
    ranks = stats.rankdata(np.nan_to_num(summaries, nan=-np.inf), axis=0)
    scores = special.ndtri(ranks / (len(ranks) + 1))
    first, second = np.triu_indices(scores.shape[1])
    columns = np.column_stack([scores, scores[:, first] * scores[:, second]])
    columns = np.column_stack([np.ones(len(scores)), columns - columns.mean(axis=0)])
    design, gained = Design(columns, np.arange(columns.shape[1]), columns.shape[1]), []
    for errors in (truths - means).T:
        fit = ridge(design, errors)
        left = (errors - fit(columns)) / (1 - fit.leverages(columns))
        gains = np.square(errors - errors.mean()) - np.square(left)
        sure = max(gains.mean() - SURE * gains.std() / np.sqrt(len(gains)), 0.0)
        gained.append(sure / (errors.var() * (errors.var() - sure) + 1e-12))
    return np.array(gained)


def _misfit(stage: Stage, fresh: Simulations, rng: np.random.Generator) -> tuple[float, float]:
    """Return the largest correlation between twins' residuals, and its lower confidence limit.

    It is of normal scores. The limit is on Fisher's scale, and allows for the number of summaries.
    """
    both = _twin_residuals(stage, fresh, rng)
    if (n := both.shape[1]) < _MIN_TWINS:
        return np.nan, np.nan
    residuals = np.concatenate(both)
    scores = special.ndtri(stats.rankdata(residuals, axis=0) / (2 * n + 1))
    shared = np.mean(scores[:n] * scores[n:], axis=0) / (np.mean(scores**2, axis=0) + 1e-12)
    worst = float(np.clip(shared.max(), 0, 0.999))
    margin = -special.ndtri(special.ndtr(-SURE) / len(shared)) / np.sqrt(n - 1.5)
    return worst, float(np.tanh(np.arctanh(worst) - margin))


def empirical_gain(
    stage: Stage, fresh: Simulations, rng: np.random.Generator
) -> tuple[float, float]:
    """Return how much better the empirical likelihood predicts than the mixture, and the error.

    It is in nats for each simulation, and NaN where the empirical one is no candidate.
    """
    (columns, emulator), fresh = stage.parts[0], fresh[-_EMPIRICAL_ROWS:]
    density = emulator.density
    if density is None or density.residuals.shape[1] > _MAX_EMPIRICAL or len(fresh) < MIN_ROWS:
        return np.nan, np.nan
    cases, points = (
        emulator.cases(fresh.summaries[:, columns], rng),
        stage.space.regressors(fresh.points),
    )
    if (modelled := emulator.modelled(cases)).sum() < MIN_ROWS:
        return np.nan, np.nan
    residuals = emulator.residuals(points, cases)[modelled]
    mixture = density(emulator.basis.whitened(points[modelled]), residuals, None)
    empirical = EmpiricalDensity(density.residuals, rng)
    ratios = empirical(residuals, _EMPIRICAL_CLOUDS, rng) - mixture
    gains = np.logaddexp(np.log1p(-_MERCY) + ratios, np.log(_MERCY))
    return float(gains.mean()), float(np.hypot(gains.std() / np.sqrt(len(gains)), empirical.error))


def thin_parameters(
    values: np.ndarray, draws: np.ndarray, depths: np.ndarray, integer: np.ndarray
) -> np.ndarray:
    """Return, for each parameter, the share of the draws that no simulation speaks for.

    Those lie beyond the simulated ``values``, in a wide gap between them, or at a ``depth`` outside
    the region. The last are laid to the parameter in which they are furthest from a simulation.
    """
    spread = draws.std(axis=0)
    shares = np.zeros(draws.shape[1])
    for j, (own, drawn) in enumerate(zip(np.sort(values, axis=0).T, draws.T, strict=True)):
        above = np.searchsorted(own, drawn).clip(1, len(own) - 1)
        gaps = np.minimum(np.abs(own[above] - drawn), np.abs(own[above - 1] - drawn))
        beyond = np.maximum(own[0] - drawn, drawn - own[-1]) > (
            0 if integer[j] else 0.1 * spread[j]
        )
        shares[j] = np.mean(beyond | (gaps > _WIDE_GAP * spread[j]))
    white = whitener(
        draws + 1e-6 * (spread + 1e-12) * np.cos(np.arange(draws.size)).reshape(draws.shape)
    )
    distances, nearest = spatial.KDTree(values @ white).query(draws[:1000] @ white)
    lost = (distances > np.sqrt(draws.shape[1]) + _WIDE_GAP) | (depths[:1000] > 1)
    if lost.any():
        offsets = np.abs(draws[:1000] - values[nearest])[lost].mean(axis=0) / (spread + 1e-300)
        shares[offsets.argmax()] = max(shares[offsets.argmax()], lost.mean())
    return shares
