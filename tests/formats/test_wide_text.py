"""Text with very long lines: the same values as any other, within the budget or refused."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracle import assert_same_fit

import bigridge as br
from bigridge.blocks import names as name_lookup
from bigridge.blocks.names import NameIndex
from bigridge.engine.resources import Resources, parse_memory
from bigridge.formats.delimited import splitting
from bigridge.formats.delimited.memory import Extent
from bigridge.formats.delimited.settings import TextFormat
from bigridge.formats.delimited.table import DelimitedTable
from bigridge.storage.locations import Location
from bigridge.thresholds import thresholds

WAYS = {
    "plain": {},
    "every digit": {"spelled": repr},
    "quoted names": {"quote": '"'},
    "spaces": {"delimiter": " "},
    "decimal commas": {"delimiter": ";", "spelled": lambda value: str(value).replace(".", ",")},
}


def write(path, values, delimiter=",", quote="", spelled="{:g}".format):
    """The last column is y."""
    names = [*(f"gene_{at}" for at in range(values.shape[1] - 1)), "y"]
    rows = [[quote + name + quote for name in names], *(map(spelled, r) for r in values.tolist())]
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows))
    return path


def numbers(n_rows, n_columns):
    return np.random.default_rng(0).normal(size=(n_rows, n_columns)).round(3)


def opened(path, memory):
    return DelimitedTable([Location(str(path))], TextFormat(), Resources(memory, 8), ["y"])


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_the_budget_that_a_refusal_names_is_enough(tmp_path, monkeypatch, way):
    values = numbers(12, 40_000) / (3 if way == "every digit" else 1)
    path = write(tmp_path / "wide.csv", values, **WAYS[way])
    with pytest.raises(br.BigridgeError, match=r"lines have about 40,00[01] cells") as refusal:
        br.fit(path, "y", memory="5MB")
    budget = parse_memory(re.search('memory="(.*?)"', str(refusal.value))[1])
    assert budget < 600 * values.shape[1]

    # tracemalloc does not see Arrow's arrays, of which the split cells are the large ones.
    pool, trimmed, in_arrow = splitting.pa.system_memory_pool(), splitting.trimmed, []
    before = pool.bytes_allocated()

    def measured(*arguments):
        result = trimmed(*arguments)
        in_arrow.append(tracemalloc.get_traced_memory()[0] + pool.bytes_allocated() - before)
        return result

    monkeypatch.setattr(splitting, "trimmed", measured)
    tracemalloc.start()
    try:
        table = opened(path, budget)
        source = table.numbers(list(table.columns))
        assert table.find(["Y"]) == [39_999]
        peak = max(tracemalloc.get_traced_memory()[1], *in_arrow)
    finally:
        tracemalloc.stop()
    assert peak < budget
    np.testing.assert_array_equal(source.read(), values)


def test_fewer_threads_parse_lines_that_are_long_for_the_budget():
    extent = Extent.of([b"1.5," * 50_000 + b"1\n"] * 8, None)
    assert (extent.width, extent.line) == (50_001, 200_001)
    tight = Resources(extent.needed(3), threads=8)
    assert extent.threads(tight) == 3
    assert extent.threads(replace(tight, memory=10**9)) == 8


def test_one_long_cell_or_title_does_not_make_a_file_wide(tmp_path):
    values = numbers(20, 3)
    path = write(tmp_path / "titled.csv", values)
    path.write_text("# " + "a, " * 100_000 + "\n" + path.read_text())
    assert_same_fit(br.fit(path, "y", 1.0, memory="10MB"), br.fit(values[:, :2], values[:, 2], 1.0))


@pytest.mark.filterwarnings("ignore:Line 15 of .* sums up:bigridge.DataWarning")
@pytest.mark.parametrize("quoting", [0, 2])
@pytest.mark.filterwarnings("ignore:Row 13 .* sums up")
def test_gaps_categories_ids_and_totals_in_long_lines(tmp_path, quoting):
    thresholds.text_piece_cells = 999
    frame = pd.DataFrame(np.abs(numbers(13, 9000))).add_prefix("g").rename(columns={"g0": "y"})
    frame.iloc[[2, 11], [5, 8990]] = np.nan
    total = frame.sum().round(3).to_frame("Total").T
    frame = frame.assign(site=np.resize(["a", "b", "c"], 13), arm=np.resize(["u", "v"], 13))
    frame.index = [f"s{row}" for row in range(13)]
    pd.concat([frame, total]).to_csv(tmp_path / "wide.csv", na_rep="NA", quoting=quoting)
    fits = (br.fit(data, "y", 10.0, missing="mean") for data in (tmp_path / "wide.csv", frame))
    assert_same_fit(*fits)


def test_many_comments_above_very_long_lines(tmp_path):
    values = numbers(10, 60_000)
    path = write(tmp_path / "wide.csv", values)
    path.write_text("# a comment\n" * 20 + path.read_text())
    with pytest.raises(br.BigridgeError, match="lines have about 60,000 cells"):
        opened(path, 10**6)
    table = opened(path, 10**8)
    np.testing.assert_array_equal(table.numbers(table.columns).read(), values)


def test_a_word_far_along_a_long_line_is_placed(tmp_path):
    values = numbers(20, 40_000)
    values[17, 39_000] = 77
    path = write(tmp_path / "wide.csv", values)
    path.write_text(path.read_text().replace(",77,", ",oops,"))
    with pytest.raises(br.BigridgeError, match=r"Line 19 .* 'oops' in column 39001 \('gene_39000'"):
        br.fit(path, "y")


@pytest.mark.parametrize("collide", [False, True])
def test_a_name_is_found_as_an_index_finds_it(monkeypatch, collide):
    if collide:
        monkeypatch.setattr(name_lookup, "_hash", lambda name: 7)
    names = ["age", "Dose", "dose", "body  mass", "twice", "twice", "", "Größe"]
    lookup, index = name_lookup.NameLookup(names, "t"), NameIndex(names, "t")

    def outcome(find, name):
        try:
            return find(name)
        except br.BigridgeError as error:
            return str(error)

    for name in [*names, "AGE ", "DOSE", "body mass", "GRÖSSE", "agee", "none"]:
        assert (name in lookup) == (name in index)
        assert outcome(lookup.find, name) == outcome(lambda key: index.find_all([key])[0], name)
