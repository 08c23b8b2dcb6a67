"""Linear algebra that does not depend on units and does not fail on singular input."""

import numpy as np
from scipy.sparse.csgraph import connected_components


def covariance_root(covariance: np.ndarray, centre: np.ndarray | float = 0.0) -> np.ndarray:
    """Return a lower-triangular, invertible L with L L' as near ``covariance`` as may be.

    No spread is taken to be smaller than the rounding error at ``centre``.
    """
    sd = np.sqrt(np.maximum(np.diag(covariance), np.square(1e-14 * centre) + 1e-280))
    correlation = covariance / sd / sd[:, None]
    np.fill_diagonal(correlation, 1.0)
    for ridge in (1e-12, 1e-8, 1e-4):
        try:
            return sd[:, None] * np.linalg.cholesky(correlation + ridge * np.eye(len(sd)))
        except np.linalg.LinAlgError:
            continue
    return np.diag(sd)


def invert_root(root: np.ndarray) -> np.ndarray:
    """Invert a covariance root whose rows may differ in size by many orders."""
    size = np.abs(root).max(axis=-1)
    return np.linalg.inv(root / size[..., None]) / size[..., None, :]


def whitener(cloud: np.ndarray) -> np.ndarray:
    """Return W such that the rows of ``cloud @ W`` have unit covariance."""
    covariance = np.atleast_2d(np.cov(cloud, rowvar=False))
    return invert_root(covariance_root(covariance, cloud.mean(axis=0))).T


def linked_groups(linked: np.ndarray) -> np.ndarray:
    """Number the groups that a symmetric boolean matrix connects."""
    if linked.all():
        return np.zeros(len(linked), int)
    return connected_components(linked, directed=False)[1]
