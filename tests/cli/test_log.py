"""What a long run tells of itself, and the help."""

import logging
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from samples import simulate

import bigridge as br
from bigridge.cli import main
from bigridge.engine import progress
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("small_blocks")

FIT = ("fit", "X", "y", "--checkpoint", "progress", "--out", "fit", "--table", "t.csv")


@pytest.fixture
def long_run():
    """Any run counts as long."""
    thresholds.log_patience_seconds = 0
    thresholds.least_log_gap_seconds = 0
    thresholds.log_gap_share = 0


def messages(result):
    lines = [
        re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ([ -~]+)", line)
        for line in result.stderr.splitlines()
    ]
    assert all(lines), result.stderr
    return "\n".join(line[1] for line in lines)


@pytest.mark.usefixtures("stores", "long_run")
def test_a_long_run_writes_plain_timed_lines(cli):
    first = cli(*FIT)
    steps = [
        r"Plan for 600 rows x 20 columns: tall, gram",
        r"Summarising: \d+% \(\d+ of \d+ blocks\), about \d+ s left",
        "Decomposing",
        "Choosing the penalty",
        "Wrote fit",
        "Wrote t.csv",
    ]
    assert re.search(".*".join(steps), messages(first), re.DOTALL), first.stderr
    again = cli(*FIT, "--overwrite")
    assert "Resuming from progress: 600 of 600 rows are done" in messages(again)
    assert again.stdout == first.stdout == f"{br.load('fit')}\n"


@pytest.mark.usefixtures("stores", "long_run")
def test_quiet_writes_nothing(cli):
    assert cli(*FIT, "--quiet").stderr == ""


@pytest.mark.usefixtures("stores")
def test_a_short_run_writes_nothing(cli):
    thresholds.log_patience_seconds = 3600
    assert cli(*FIT).stderr == ""


@pytest.mark.usefixtures("stores")
def test_python_has_the_log_only_if_it_asks(caplog, capfd):
    br.fit("X", "y")
    assert (caplog.messages, capfd.readouterr().err) == ([], "")
    with caplog.at_level(logging.INFO, "bigridge"):
        br.fit("X", "y").save("fit")
    assert caplog.messages[0].startswith("Plan for 600 rows")
    assert caplog.messages[-1] == "Wrote fit"


def test_ten_hours_make_few_lines_with_the_right_time_left(caplog, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with caplog.at_level(logging.INFO), progress.progress_bar("Pass", 36_000, False) as advance:
        for _ in range(36_000):
            clock.now += 1
            advance(1)
    assert 50 < len(caplog.messages) < 120
    assert caplog.messages[1] == "Pass: 0% (5 of 36,000 blocks), about 9 h 59 min left"
    assert caplog.messages[-1] == "Pass: done in 10 h 0 min"


def test_help_is_in_groups_with_examples(cli):
    text = cli("fit", "--help").stdout
    groups = re.split(r"^\w[\w ]+:$", text, flags=re.MULTILINE)[1:]
    sizes = [len(re.findall(r"^  -", group, flags=re.MULTILINE)) for group in groups]
    assert max(sizes) <= 14
    assert (
        sum(sizes) == sum(each.name not in ("x", "y") for each in main.commands["fit"].params) + 1
    )
    assert "Options:" not in text  # the place of any that has no group
    assert len(re.findall(r"^ +bigridge fit ", text, flags=re.MULTILINE)) == 2


@pytest.mark.usefixtures("in_folder")
def test_the_examples_in_the_help_run(cli):
    X, y = simulate(60, 3)
    rows = [",".join(map(str, row)) for row in np.c_[X, y]]
    Path("houses.csv").write_text("\n".join(["area,age,rooms,price", *rows]))
    br.convert(X, "data.zarr", y=y)
    for example in re.findall(r"^ +bigridge (fit .*)", cli("fit", "-h").stdout, re.MULTILINE):
        assert cli(*example.split()).stdout.splitlines()[0] == str(br.fit(X, y)).splitlines()[0]
