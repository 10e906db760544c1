"""A mistake costs no pass and no workers, and a later failure loses no summary."""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from oracle import assert_same_fit
from samples import counted, refused, simulate

import bigridge as br
from bigridge.engine import clusters

X, y = simulate(100, 4)


@pytest.fixture
def files(in_folder):
    """Only a pass finds the fault in X.npy, so any other error has come before one."""
    faulty = X.copy()
    faulty[50, 1] = np.inf
    arrays = {"X": faulty, "good": X, "y": y, "two": np.c_[y, y], "labels": y > 0}
    arrays |= {"short": np.arange(7.0), "same": np.ones(100), "late": np.r_[y[:-1], np.inf]}
    for name, values in arrays.items():
        np.save(f"{name}.npy", values)
    Path("taken.csv").touch()


MISTAKES = {
    "fit X.npy late.npy": "row 99",
    "fit X.npy y.npy --weights short.npy": "weights has 7",
    "fit X.npy y.npy --out run --checkpoint run/ck": "in the place of --out",
    "fit X.npy y.npy --out run --table run/t.csv": "in the place of --out",
    "fit X.npy y.npy --table t.csv --diagnostics t.csv": "a path of its own",
    "fit X.npy y.npy --checkpoint taken.csv": "taken.csv",
    "fit X.npy y.npy --out no/fit": "no folder",
    "fit X.npy y.npy --table taken.csv": "already exists",
    "fit X.npy y.npy --table t.xlsx": "what format",
    "fit X.npy y.npy --plot p.bmp": "what format",
    "fit X.npy y.npy --diagnostics y.npy --overwrite": "would change the input",
    "fit X.npy y.npy --scores s.txt": "needs variants",
    "fit X.npy y.npy --penalty kfold --folds typo.npy": "typo.npy does not exist",
    "fit X.npy y.npy --penalty kfold --folds short.npy": "has shape (7,)",
    "fit X.npy y.npy --penalty kfold --folds same.npy": "one fold",
    "fit X.npy y.npy --penalty kfold --folds 101": "folds",
    "fit X.npy y.npy --penalty bayes --noise-df -3": "noise_df",
    "fit X.npy y.npy --penalty pcr --components 5": "components",
    "fit X.npy y.npy --penalty edf --edf 9": "edf",
    "fit X.npy y.npy --penalty loo --grid -1,2": "grid",
    "fit X.npy y.npy --method randomized --penalty loo": "full spectrum",
    "fit X.npy y.npy --method randomized --diagnostics d.csv": "full spectrum",
    "compare X.npy y.npy --rules mml,typo": "typo",
    "compare X.npy y.npy --rules loo --method randomized": "full spectrum",
    "summarize X.npy y.npy --out no/summary": "no folder",
    "classify X.npy labels.npy --penalty loo --method randomized": "full spectrum",
    "classify X.npy labels.npy --logistic --method randomized": "full spectrum",
    "classify X.npy labels.npy --table taken.csv": "already exists",
    "generalized X.npy y.npy --penalty loo --method randomized": "full spectrum",
    "generalized X.npy y.npy --penalty-factor short.npy": "penalty_factor",
    "lasso X.npy y.npy --l1-ratio 2": "l1_ratio",
    "lasso X.npy y.npy --penalty typo": "typo",
    "lasso X.npy y.npy --penalty kfold --folds short.npy": "has shape (7,)",
    "lasso X.npy two.npy": "one response",
    "lasso X.npy y.npy --method randomized": "full spectrum",
    "sign-constrained X.npy y.npy --signs short.npy": "signs must",
    "sign-constrained X.npy y.npy --penalty typo": "typo",
    "spike-and-slab X.npy y.npy --sweeps 1": "sweeps",
    "spike-and-slab X.npy two.npy": "one response",
}


@pytest.mark.usefixtures("files")
def test_the_fault_is_found_by_a_pass(cli):
    assert "row 50" in cli("fit", "X.npy", "y.npy", fails=True).stderr


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("command", "message"), MISTAKES.items(), ids=list(MISTAKES))
def test_a_mistake_is_found_before_the_pass_and_before_workers(cli, monkeypatch, command, message):
    def start_no_workers(workers):
        pytest.fail(f"{workers} workers were asked for")

    monkeypatch.setattr(clusters, "local_cluster", start_no_workers)
    before = sorted(os.listdir())
    printed = cli(*command.split(), "--workers", 2, fails=True).stderr
    assert message in printed
    assert "row 50" not in printed
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    "fit", [br.fit, br.models.classifier, br.models.generalized_ridge], ids=lambda f: f.__name__
)
@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "kfold", "folds": np.arange(7)},
        {"penalty": "pcr", "components": 5},
        {"penalty": "loo", "method": "randomized"},
        {"penalty": [1, 2, 3]},
        {"restricted": "no"},
    ],
)
def test_python_reads_nothing_for_a_mistake(tmp_path, fit, options):
    x, reads = counted(tmp_path / "X", X, (10, 4))
    with pytest.raises(br.BigridgeError):
        fit(x, np.sign(y), **options)
    assert reads == []


@pytest.mark.filterwarnings("default::bigridge.StatisticalWarning")
def test_a_sampler_that_will_probably_be_refused_says_so_first(cli, files, monkeypatch):
    monkeypatch.setitem(br.models.spike_and_slab.__globals__, "MAX_SWEEP_FLOPS", 20)
    printed = cli("spike-and-slab", "X.npy", "y.npy", fails=True).stderr
    assert re.search("Warning: .* stops at rank 2.*\nError: .*row 50", printed)


@pytest.mark.usefixtures("in_folder")
def test_a_failure_after_the_pass_keeps_the_summary_and_says_how_to_go_on(cli):
    repeated = np.c_[X, X]  # its rank shows only in the pass
    np.save("X.npy", repeated)
    np.save("y.npy", y)
    Path("my runs").mkdir()
    fit = ["--penalty", "pcr", "--out", "my runs/fit", "--components"]
    printed = cli("fit", "X.npy", "y.npy", *fit, 6, fails=True).stderr
    command = shlex.split(re.search(r"Go on with: bigridge (.*) \[OPTIONS\]", printed)[1])
    assert command == ["fit", "my runs/bigridge-summary-1"]
    os.remove("X.npy")
    cli(*command, *fit, 3)
    assert_same_fit(br.load("my runs/fit"), br.fit(repeated, y, "pcr", components=3))

    with refused("The pass is not lost") as caught:
        br.fit(repeated, y, "pcr", components=6)
    assert_same_fit(caught.value.summary.fit(), br.fit(repeated, y))
