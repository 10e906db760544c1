"""Long runs of the randomized route: its plan, the blocks that it keeps, and its checkpoints."""

import logging
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import zarr
from oracle import assert_close
from samples import counted, drawn, write_zarr

import bigridge as br
from bigridge.planning import planner
from bigridge.reducing.preflight import checked_first
from bigridge.solvers.krylov.passes import multiply
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.thresholds import thresholds

SIZES = {"tall": (900, 400), "wide": (400, 900)}

# A real driver with two real workers, which kills itself as its fourth product begins.
DRIVER = """
import os, signal, sys
import bigridge as br
from distributed import Client
from bigridge.solvers.krylov import passes
multiply = passes.multiply
def dying(shared, everything, steps):
    if everything[0].problem.operator.passes == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return multiply(shared, everything, steps)
passes.multiply = dying
address, x, y, folder = sys.argv[1:]
br.fit(x, y, method="randomized", checkpoint=folder, client=Client(address))
"""


@pytest.fixture(params=SIZES)
def stored(request, tmp_path):
    X, y = drawn(*SIZES[request.param], 0.5)[:2]
    np.save(tmp_path / "y.npy", y)
    return write_zarr(tmp_path / "X", X, (100, 100)), tmp_path / "y.npy"


@pytest.fixture
def products(monkeypatch):
    """The passes that were done before each product; at `stop` one fails."""

    class Seen(list):
        stop = None

    seen = Seen()

    def listed(shared, everything, steps):
        if len(seen) == seen.stop:
            raise KeyboardInterrupt
        seen.append(everything[min(steps)].problem.operator.passes)
        return multiply(shared, everything, steps)

    monkeypatch.setattr("bigridge.solvers.krylov.passes.multiply", listed)
    return seen


def plan_of(shape, chunks, **options):
    x = zarr.create_array({}, shape=shape, chunks=chunks, dtype="i1")
    return br.plan(x, np.zeros(shape[0]), **options)


@pytest.mark.parametrize(
    ("shape", "chunks", "route", "is_copied"),
    [
        ((300_000, 50_000), (500, 50_000), "tall", False),
        ((50_000, 300_000), (50_000, 500), "wide", False),
        ((60_000, 100_000), (500, 100_000), "tall", False),
        ((100_000, 60_000), (100_000, 500), "wide", False),
        ((50_000, 50_000), (10_000, 1_000), "wide", False),
        ((1_000_000, 50_000), (1_000_000, 20), "tall", True),
    ],
)
def test_the_side_follows_the_shape_and_the_chunks(shape, chunks, route, is_copied):
    plan = plan_of(shape, chunks, memory="2GB")
    assert (plan.route, plan.method) == (route, "randomized")
    assert any("scratch" in note for note in plan.notes) == is_copied
    assert plan.peak_memory <= plan.memory


def test_it_rechunks_after_all_if_the_longer_vectors_do_not_fit():
    routes = [plan_of((200_000, 700_000), (50, 700_000), memory=each) for each in ("3GB", "900MB")]
    assert [each.route for each in routes] == ["tall", "wide"]


def test_the_long_side_gives_the_same_fit(monkeypatch, stored):
    exact = br.fit(*stored)
    monkeypatch.setattr(planner, "_side_for", lambda x, *_: 1 - x.long_axis)
    fit = br.fit(*stored, method="randomized")
    assert abs(fit.penalty - exact.penalty) < 3 * fit.details["penalty_se"]
    assert np.linalg.norm(fit.coef - exact.coef) < 0.02 * np.linalg.norm(exact.coef)


def test_auto_turns_to_it_for_want_of_memory_and_says_why():
    assert plan_of((20_000, 50_000), (2000, 2000), memory="20GB").method == "gram"
    assert "needs 6.46GB" in plan_of((20_000, 50_000), (2000, 2000), memory="3GB").reason
    assert "beyond LAPACK" in plan_of((50_000, 50_000), (2000, 2000), memory="900GB").reason
    X, y = drawn(1200, 1300, 0.5)[:2]
    with pytest.warns(br.AccuracyWarning, match="approximate, randomized"):
        fit = br.fit(X, y, memory="30MB")
    exact = br.fit(X, y)
    assert np.linalg.norm(fit.coef - exact.coef) < 0.03 * np.linalg.norm(exact.coef)


def test_auto_weighs_time(monkeypatch):
    monkeypatch.setattr("bigridge.engine.resources.core_allowance", lambda: 4)
    quick, exact = (
        plan_of((1_000_000, 40_000), (500, 40_000), memory="200GB", method=method)
        for method in ("auto", "gram")
    )
    assert (quick.method, exact.method) == ("randomized", "gram")
    assert "an exact fit would take about 4 h" in quick.reason
    assert 60 < quick.seconds < exact.seconds / 10
    assert "time    about 4 h" in repr(exact)
    assert plan_of((10**9, 500), (40_000, 500), memory="2GB").method == "gram"


def test_time_never_makes_it_approximate_in_silence_or_against_the_request(tmp_path):
    X, y = drawn(60, 20, 0.5)[:2]
    thresholds.short_wait_seconds = 0
    thresholds.worthwhile_speed_up = 0
    with pytest.warns(br.AccuracyWarning, match='an exact fit would take.*method="gram"'):
        assert br.fit(X, y, checkpoint=tmp_path).method == "randomized"
    assert br.fit(X, y, "loo").method == "gram"
    assert br.merge([br.summarize_shard(X, y, at, 2) for at in (0, 1)]).method == "gram"
    with checked_first(lambda planned: require_spectrum(planned, Need.MODEL, "A model")):
        assert br.summarize(X, y).method == "gram"
    thresholds.reset()  # on more cores, the job still goes on as it began
    with pytest.warns(br.AccuracyWarning, match="approximate, randomized"):
        assert br.fit(X, y, checkpoint=tmp_path).method == "randomized"


@pytest.mark.slow
def test_sparse_data_costs_its_non_zeros():
    """Densely, each pass would take 10¹⁰ cells."""
    X = scipy.sparse.random_array((200_000, 50_000), density=2e-5, rng=0, format="csr")
    y = X @ np.cos(np.arange(50_000)) + np.random.default_rng(0).normal(size=200_000)
    for x, response in ((X, y), (X.T, y[:50_000])):
        fit = br.fit(x, response, 30.0, method="randomized", standardize=False, memory="500MB")
        gradient = x.T @ (response - fit.predict(x)) - 30 * fit.coef
        assert np.linalg.norm(gradient) < 1e-3 * np.linalg.norm(30 * fit.coef)


@pytest.mark.usefixtures("few_vectors")
def test_as_many_blocks_are_kept_as_fit(tmp_path):
    X, y = drawn(20_000, 200, 0.5)[:2]
    x, reads = counted(tmp_path / "X", X, (250, 200))
    for memory, is_whole in (("1GB", True), ("55MB", False)):
        reads.clear()
        fit = br.fit(x, y, method="randomized", memory=memory)
        sweeps, notes = (
            len(reads) / x.nchunks,
            br.plan(x, y, method="randomized", memory=memory).notes,
        )
        assert sweeps == 2 if is_whole else 2 < sweeps < fit.details["passes"]
        assert any(note.startswith("X stays in memory") for note in notes) == is_whole


@pytest.mark.slow
def test_blocks_stay_on_the_workers_and_are_read_again_if_lost(client, monkeypatch, tmp_path):
    X, y = drawn(900, 400, 0.5)[:2]
    path = write_zarr(tmp_path / "X", X, (100, 400))
    expected = br.fit(X, y, method="randomized").coef

    def meddling(shared, everything, steps):
        passes = everything[0].problem.operator.passes
        if passes == 2:
            client.cancel(shared._pass._on_workers[0])
        if passes in (1, 4):  # which no task may now read
            (tmp_path / "X/c").rename(tmp_path / "hidden")
        products = multiply(shared, everything, steps)
        if passes in (1, 4):
            (tmp_path / "hidden").rename(tmp_path / "X/c")
        return products

    monkeypatch.setattr("bigridge.solvers.krylov.passes.multiply", meddling)
    monkeypatch.setattr("bigridge.blocks.identity.InputWatch.verify", lambda self: None)
    assert_close(br.fit(path, y, method="randomized", client=client).coef, expected, 1e-7)


@pytest.mark.slow
def test_a_driver_that_is_killed_between_passes_resumes_on_two_workers(
    tmp_path, client, stored, products, caplog
):
    folder = tmp_path / "progress"
    command = [sys.executable, "-c", DRIVER, client.scheduler.address, *stored, folder]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    with caplog.at_level(logging.INFO, "bigridge"):
        resumed = br.fit(*stored, method="randomized", checkpoint=folder, client=client)
    assert products[0] == 3
    assert "4 passes are done" in caplog.text
    whole = br.fit(*stored, method="randomized")
    assert resumed.details["passes"] == whole.details["passes"]
    assert resumed.penalty == pytest.approx(whole.penalty, rel=1e-8)
    assert_close(resumed.coef, whole.coef, 1e-8)


@pytest.mark.usefixtures("few_vectors")
def test_every_pass_and_pattern_is_made_once(tmp_path, shape, products):
    X, Y = drawn(3 * shape[0], 3 * shape[1], 0.5, q=2)[:2]
    Y[0, 1] = np.nan
    options = {"method": "randomized", "checkpoint": tmp_path}
    whole = br.fit(X, Y, method="randomized")
    expected = products.copy()
    products.clear()
    for products.stop in range(1, len(expected), 3):
        with pytest.raises(KeyboardInterrupt):
            br.fit(X, Y, **options)
    products.stop = None
    for _ in range(2):
        assert_close(br.fit(X, Y, **options).coef, whole.coef, 1e-9)
        assert products == expected


@pytest.mark.usefixtures("few_vectors")
def test_a_checkpoint_takes_more_passes_survives_damage_and_refuses_another_job(
    tmp_path, stored, products
):
    options = {"method": "randomized", "checkpoint": (folder := tmp_path / "progress")}
    with pytest.warns(br.AccuracyWarning, match="Raise max_passes"):
        br.fit(*stored, 5.0, max_passes=8, **options)
    (folder / "stage-0-latest.npz").write_bytes(b"damaged")
    products.clear()
    with pytest.warns(br.DataWarning, match="damaged checkpoint"):
        assert br.fit(*stored, 5.0, **options).converged
    assert products[0] == 6
    with pytest.raises(br.BigridgeError, match="different or changed 'seed'"):
        br.fit(*stored, 5.0, seed=1, **options)


@pytest.mark.parametrize("side", SIZES)
def test_responses_with_their_own_gaps_share_their_passes_and_resume(side, products, tmp_path):
    X, Y = drawn(*SIZES[side], 0.5, q=4)[:2]
    Y[np.random.default_rng(0).random(Y.shape) < 0.05] = np.nan
    options = {"method": "randomized", "memory": "2GB"}
    alone = [br.fit(X, y, **options) for y in Y.T]
    assert br.plan(X, Y, **options).passes == br.plan(X, Y[:, 0], **options).passes
    products.clear()
    products.stop = 3
    with pytest.raises(KeyboardInterrupt):
        br.fit(X, Y, checkpoint=tmp_path / "progress", **options)
    products.stop = None
    fit = br.fit(X, Y, checkpoint=tmp_path / "progress", **options)
    assert products == list(range(int(max(each.details["passes"] for each in alone)) - 1))
    assert_close(fit.coef, [each.coef for each in alone], 1e-6)


def test_patterns_that_do_not_fit_together_take_their_passes_in_batches():
    X, Y = drawn(400, 900, 0.5, q=4)[:2]
    Y[np.random.default_rng(0).random(Y.shape) < 0.05] = np.nan
    plans = {mb: br.plan(X, Y, method="randomized", memory=f"{mb}MB") for mb in range(200, 900, 50)}
    in_two = next(mb for mb, plan in plans.items() if plan.passes == 1 + 2 * 38)
    assert_close(
        br.fit(X, Y, method="randomized", memory=f"{in_two}MB").coef, br.fit(X, Y).coef, 0.01
    )
