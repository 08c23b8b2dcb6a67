import json
import shutil
import signal
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from abcel import ConvergenceWarning, StorageError
from tests.problems import (
    OBSERVED,
    PRIOR,
    Counted,
    assert_same_run,
    estimator,
    normal_batch,
    quick,
    quietly,
)

ROOT = Path(__file__).parents[2]


@cache
def whole(method):
    return estimator(method).fit(normal_batch, OBSERVED, PRIOR)


@pytest.mark.parametrize(
    ("method", "stage", "error"),
    [  # All samplers share the search.
        ("importance", "approach", KeyboardInterrupt),
        ("adaptive", "probes", MemoryError),
        *((m, "warm-up", MemoryError) for m in ("adaptive", "emcee", "importance", "rejection")),
        *(
            (m, "sampling", KeyboardInterrupt)
            for m in ("adaptive", "emcee", "importance", "synthetic", "rejection")
        ),
    ],
)
def test_a_cut_run_resumes_to_the_same_draws(method, stage, error, tmp_path):
    expected, path = whole(method), tmp_path / "run"
    cut = {"approach": 1200, "probes": 3200, "warm-up": 6500}.get(stage)
    cut = cut or expected.n_simulations_ - 1500
    with pytest.raises(error):
        estimator(method).fit(Counted(cut, error), OBSERVED, PRIOR, checkpoint=path)
    simulator = Counted()
    assert_same_run(estimator(method).fit(simulator, OBSERVED, PRIOR, checkpoint=path), expected)
    assert simulator.count < expected.n_simulations_ + (200 if cut < 5000 else -1000)
    assert [file.name for file in tmp_path.iterdir()] == ["run"]


CHILD = """
import os, sys
from tests.problems import *

counted = Counted()

def simulator(mu, rng, n_replicates):
    if counted.count > int(sys.argv[3]):
        os.kill(os.getpid(), int(sys.argv[4]))
    return counted(mu, rng, n_replicates)

estimator(sys.argv[1]).fit(simulator, OBSERVED, PRIOR, checkpoint=sys.argv[2])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("sampler", "name"),
    [
        ("importance", "SIGKILL"),
        ("adaptive", "SIGINT"),
    ],
)
def test_a_killed_process_resumes(sampler, name, tmp_path):
    expected, path, number = whole(sampler), tmp_path / "run", int(getattr(signal, name))
    arguments = [sampler, path, expected.n_simulations_ * 3 // 4, number]
    child = subprocess.run(
        [sys.executable, "-c", CHILD, *map(str, arguments)],
        cwd=ROOT,
        capture_output=True,
        timeout=300,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert child.returncode == -number, child.stderr
    simulator = Counted()
    assert_same_run(estimator(sampler).fit(simulator, OBSERVED, PRIOR, checkpoint=path), expected)
    assert simulator.count < 0.6 * expected.n_simulations_


def test_a_finished_run_is_extended(sampler, tmp_path):
    path, simulator = tmp_path / "run", Counted()
    short = estimator(sampler, target_ess=100).fit(normal_batch, OBSERVED, PRIOR, checkpoint=path)
    longer = estimator(sampler).fit(simulator, OBSERVED, PRIOR, checkpoint=path)
    assert_same_run(longer, whole(sampler))
    assert simulator.count < longer.n_simulations_ - short.n_simulations_ + 1500


def test_rejection_is_extended_and_loses_next_to_nothing(tmp_path):
    path, simulator = tmp_path / "run", Counted()
    estimator("rejection", n_simulations=10_000).fit(normal_batch, OBSERVED, PRIOR, checkpoint=path)
    with pytest.raises(KeyboardInterrupt):
        estimator("rejection").fit(Counted(7777), OBSERVED, PRIOR, checkpoint=path)
    fit = estimator("rejection").fit(simulator, OBSERVED, PRIOR, checkpoint=path)
    assert_same_run(fit, whole("rejection"))
    assert simulator.count < 10_000 - 7777 + 1500  # two pilots and spot checks, and the criticism
    with pytest.raises(StorageError, match="n_simulations=20000, more than 4000"):
        fit.set_params(n_simulations=4000).fit(normal_batch, OBSERVED, PRIOR, checkpoint=path)


def test_a_spent_budget_is_topped_up(method, tmp_path):
    path = tmp_path / "run"
    with pytest.warns(ConvergenceWarning, match="max_simulations"):
        fit = estimator(method, max_simulations=12_000)
        fit.fit(normal_batch, OBSERVED, PRIOR, checkpoint=path)
    fit.set_params(max_simulations=None).fit(normal_batch, OBSERVED, PRIOR, checkpoint=path)
    assert_same_run(fit, whole(method))


def test_an_unseeded_run_takes_the_seed_of_its_checkpoint(tmp_path):
    fits = [
        quietly(quick(random_state=None).fit, normal_batch, OBSERVED, PRIOR, checkpoint=path)
        for path in [tmp_path / "run"] * 2
    ]
    assert_same_run(*fits)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": OBSERVED + 0.001}, "observed data"),
        ({"prior": {"mu": stats.norm(0, 2)}}, "prior"),
        ({"simulator": lambda mu, rng: rng.normal(mu, 2, 100)}, "simulator"),
        ({"estimator": quick(m=30)}, "m=25, not 30"),
        ({"estimator": quick(calibrate=True)}, "calibrate"),
        ({"estimator": quick(random_state=2**70)}, "seed"),
        ({"estimator": quick("adaptive")}, "sampler"),
        ({"estimator": quick("rejection")}, "estimator"),
    ],
)
def test_another_run_is_refused_and_left_whole(change, message, tmp_path):
    problem = {"simulator": normal_batch, "observed": OBSERVED, "prior": PRIOR}
    path = tmp_path / "run"
    quick().fit(**problem, checkpoint=path)
    before, problem = path.read_bytes(), {"estimator": quick()} | problem | change
    with pytest.raises(StorageError, match=message):
        problem.pop("estimator").fit(**problem, checkpoint=path)
    assert path.read_bytes() == before


def test_files_that_are_no_checkpoint_are_left_whole(tmp_path):
    path = tmp_path / "run"
    quick().fit(normal_batch, OBSERVED, PRIOR, checkpoint=path)
    good = path.read_bytes()
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        header = {"format": "abcel checkpoint", "format_version": 99}
        archive.writestr("header.json", json.dumps(header))
    newer = (tmp_path / "newer").read_bytes()
    for content, message in ((good[:-200], "damaged"), (b"notes", "not an"), (newer, "Upgrade")):
        path.write_bytes(content)
        with pytest.raises(StorageError, match=message):
            quick().fit(normal_batch, OBSERVED, PRIOR, checkpoint=path)
        assert path.read_bytes() == content


def test_a_missing_folder_is_refused_at_once(tmp_path):
    with pytest.raises(StorageError, match="folder"):
        quick().fit(Counted(0), OBSERVED, PRIOR, checkpoint=tmp_path / "no" / "run")


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    path, simulator = (
        shutil.copy(Path(__file__).with_name("version_1.checkpoint"), tmp_path),
        Counted(),
    )
    fit = quick(random_state=0).fit(simulator, OBSERVED, PRIOR, checkpoint=path)
    assert simulator.count < fit.n_simulations_ / 5
    expected = quick(random_state=0).fit(normal_batch, OBSERVED, PRIOR)
    np.testing.assert_allclose(fit.posterior_["mu"], expected.posterior_["mu"], rtol=1e-6)


def test_an_edit_that_matters_only_near_the_posterior_is_refused(route, tmp_path):
    def faulty(mu, rng):
        return rng.normal(mu, 2 if abs(mu - 0.3) < 0.3 else 1, 100)

    prior, path = {"mu": stats.norm(0, 10)}, tmp_path / "run"
    quietly(quick(route).fit, faulty, OBSERVED, prior, checkpoint=path)
    with pytest.raises(StorageError, match="different simulator"):
        quick(route).fit(normal_batch, OBSERVED, prior, checkpoint=path)


def test_catch_may_be_added_after_the_error(tmp_path):
    with pytest.raises(OverflowError):
        quick().fit(Counted(5000, OverflowError), OBSERVED, PRIOR, checkpoint=tmp_path / "run")
    simulator = Counted()
    fit = quick(catch=OverflowError).fit(simulator, OBSERVED, PRIOR, checkpoint=tmp_path / "run")
    assert simulator.count < fit.n_simulations_ - 2000
