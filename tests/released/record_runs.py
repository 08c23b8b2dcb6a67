"""The runs behind the stored pickles of format 1, and the script that writes all files of 0.4.

    python -m tests.released.record_runs tests/released/0.4

Run it with the release installed. A release's files are never written again.
"""

import pickle

import numpy as np
from sklearn.base import clone

import abcel
from tests.released import (
    earlier_runs,
    group_runs,
    problem_runs,
    recycled_runs,
    runs,
    serving_runs,
    step_runs,
)

RECYCLED = ("mixture", "empirical", "steps", "rows", "groups", "inferred_groups")
NAMES = (*RECYCLED, "choice", "abcel")


def _fit(estimator, *problem):
    return clone(estimator).fit(*problem[:3])


def _groups():
    """A fit whose third row is blank."""
    table = group_runs.people(1, most=4)
    table.loc[2, "y"] = np.nan
    estimator = abcel.RecycledABCel(None, 3000, n_draws=200, random_state=0)
    return estimator.fit(group_runs.line, group_runs.by_person(table), group_runs.PRIOR)


def write(scratch):
    estimator, prior = runs.RUNS["abcel_importance"]
    fits = {
        "mixture": _fit(*recycled_runs.RUNS["summaries"]),
        "empirical": _fit(*recycled_runs.RUNS["empirical"]),
        "steps": _fit(*step_runs.RUNS["series"]),
        "rows": group_runs.fitted("rows", group_runs.one),
        "groups": (groups := _groups()),
        "inferred_groups": groups.infer(group_runs.RUNS["groups"][1]),
        "choice": clone(recycled_runs.CHOICE).fit(recycled_runs.models(), runs.SAMPLE),
        "abcel": _fit(estimator, runs.Sample(), runs.SAMPLE, prior),
    }
    for name, fit in fits.items():
        fit.save(scratch / f"{name}.nc")
        predicted = fit.predict(8)["summaries"].values
        (scratch / f"{name}.pickle").write_bytes(pickle.dumps((fit, predicted)))
    for module in (earlier_runs, problem_runs, serving_runs):
        module.write(scratch)


if __name__ == "__main__":
    from tests.released import record_runs  # so that pickles name it, and not __main__

    recycled_runs.main(record_runs.write)
