"""Ids are found by their values, and a table that has them never goes by position unasked."""

import json
import pathlib

import anndata
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from samples import refused, save, simulate, store, text

import bigridge as br
from bigridge.formats.delimited.table import DelimitedTable

N = 40
X, Y = simulate(N, 4)
G = np.random.default_rng(1).binomial(2, 0.4, (N, 6)).astype(float)
ORDER = np.random.default_rng(2).permutation(N)
NAMES, NUMBERS = np.array([f"cow{i}" for i in range(N)]), np.arange(N) + 1
AGE = np.cos(np.arange(N))

pytestmark = pytest.mark.usefixtures("in_folder")


def panel(ids=NAMES, family="0"):
    to_bed("p.bed", G, {"iid": np.array(ids).astype(str), "fid": np.broadcast_to(family, N)})
    return "p.bed"


def table(name, rows=ORDER, options=None, **columns):
    pd.DataFrame(columns).iloc[rows].to_csv(name, **{"index": False} | (options or {}))
    return name


def features(name="X.csv", rows=slice(None), options=None, **columns):
    return table(name, rows, options, **dict(zip("abcd", X.T, strict=True)), **columns)


@pytest.mark.parametrize("ids", [NAMES, NUMBERS, NUMBERS * 7 + 1000], ids=["text", "1-n", "tags"])
@pytest.mark.parametrize("place", range(3))
def test_the_id_may_stand_anywhere(ids, place):
    frame = pd.DataFrame({"herd": np.resize(["h1", "h2"], N), "milk": Y})
    frame.insert(place, "animal", ids)
    frame.iloc[ORDER[2:]].to_csv("y.csv", index=False)
    fit = br.fit(panel(ids), br.Table("y.csv", columns="milk"), 3.0)
    assert_matches(fit, DenseFit(G, np.where(np.isin(range(N), ORDER[:2]), np.nan, Y), 3.0))
    assert "(column 'animal'): 38 samples matched by id; 2 of X are not in it" in repr(fit)


@pytest.mark.parametrize("ids", [NAMES, NUMBERS + 500])
@pytest.mark.parametrize("form", [str, pd.read_csv])
def test_the_id_is_found_in_x_too(ids, form):
    x, y = features(patient=ids), table("y.csv", y=Y, patient=ids)
    fit = br.fit(form(x), form(y), 3.0, covariates=form(table("c.csv", patient=ids, age=AGE)))
    assert_matches(fit, DenseFit(X, Y, 3.0, AGE))
    assert "identifies its rows by 'patient'" in repr(fit)
    written = pd.read_csv(fit.predict(form(x), form("c.csv"), out="out.csv"))
    assert list(written.patient) == list(ids)
    assert_close(written.prediction, fit.predict(X, AGE))


def test_a_dropped_id_still_ties_the_tables(cli):
    cli("fit", features(tag=NAMES), table("y.csv", tag=NAMES, y=Y), "--drop", "tag", "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(X, Y))


@pytest.mark.parametrize("ids", [NAMES, NUMBERS])
@pytest.mark.parametrize("second", ["mate", "twin"])
def test_two_candidates_are_refused_until_one_is_named(cli, ids, second):
    files = panel(ids), table("y.csv", **{second: np.roll(ids, 1), "animal": ids, "milk": Y})
    message = cli("fit", *files, "--target", "milk", fails=True).stderr
    assert all(
        part in message for part in (f"'{second}'", "'animal'", f"'{ids[ORDER[0]]}'", "--id")
    )
    for remedy in (["--id", "animal"], ["--drop", second]):
        cli("fit", *files, "--target", "milk", *remedy, "-o", "fit", "--overwrite")
        assert_same_fit(br.load("fit"), br.fit(G, Y))


def test_a_parent_is_never_the_id():
    calves = np.char.add("calf", NUMBERS.astype(str))
    y = br.Table(table("y.csv", animal=calves, dam=NAMES, milk=Y), columns="milk")
    with refused("No sample of X.*'animal'"):
        br.fit(panel(), y)
    for heading in ("IID", "id", "animal"):
        sires = np.resize(NAMES[:3], N)
        table("y.csv", MAT=np.roll(NAMES, 1), **{heading: NAMES}, sire=sires, milk=Y)
        dense = DenseFit(G, Y, 3.0, pd.get_dummies(sires, drop_first=True))
        assert_matches(br.fit(panel(), y, 3.0, covariates="sire"), dense)


@pytest.mark.parametrize(
    ("mine", "theirs", "pattern"),
    [
        (NAMES, np.char.upper(NAMES), "'cow0'.*'line'.*'COW"),
        (NAMES, NUMBERS + 100, "'cow0'.*'line'"),
        (NAMES, NUMBERS * 977 + 100_000, "'cow0'.*'line'"),
        (NUMBERS, [f"{i:02}" for i in NUMBERS], "spells 9 ids otherwise.*'0"),
        (NAMES, np.r_[NAMES[:5], np.char.add("x", NAMES[5:])], "Only 5 ids match"),
        (NAMES, np.resize(NAMES[:20], N), "more than once"),
    ],
)
def test_ids_that_do_not_match_are_refused(cli, mine, theirs, pattern):
    y = table("y.csv", line=theirs, **{"yield": Y})
    with refused(pattern):
        br.fit(panel(mine), br.Table(y, columns="yield"))
    cli("fit", "p.bed", y, "--target", "yield", "--by-position", "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(G, Y[ORDER]))
    assert "by position, as asked" in repr(br.load("fit"))


def test_a_few_ids_in_another_spelling_or_few_in_common_warn():
    table("y.csv", IID=["COW0", *NAMES[1:]], y=Y)
    with pytest.warns(br.DataWarning, match="'cow0'; it has 'COW0'"):
        assert br.fit(panel(), "y.csv").n_rows == N - 1
    table("y.csv", IID=np.r_[NAMES[:9], np.char.add("x", NAMES[9:])], y=Y)
    with pytest.warns(br.DataWarning, match="Only 9 ids"):
        assert br.fit(panel(), "y.csv").n_rows == 9


@pytest.mark.parametrize("ids", [{"IID": NAMES}, {"who": NAMES}, {"sample_id": NUMBERS}])
def test_a_file_with_ids_beside_an_array_needs_the_switch(ids):
    table("y.csv", **ids, y=Y)
    with refused("has ids.*but X has none.*--by-position"):
        br.fit(X[ORDER], "y.csv")
    assert_same_fit(br.fit(X[ORDER], br.Table("y.csv", by_position=True)), br.fit(X, Y))


@pytest.mark.parametrize("heading", ["", "X", "index", "row.names"])
@pytest.mark.parametrize("start", [0, 1])
def test_automatic_row_numbers_are_not_ids(heading, start):
    counted = {heading: np.arange(N) + start}
    table("y.csv", slice(None), **counted, y=Y)
    assert_same_fit(br.fit(panel(NUMBERS), "y.csv"), br.fit(G, Y))
    assert_same_fit(br.fit(X, "y.csv"), br.fit(X, Y))
    table("y.csv", slice(None), **counted, animal=NUMBERS[ORDER], y=Y[ORDER])
    assert_same_fit(br.fit("p.bed", "y.csv"), br.fit(G, Y))


@pytest.mark.parametrize("shuffled", ["X", "y"])
def test_row_numbers_in_two_orders_could_mean_either(cli, shuffled):
    x_rows, y_rows = (ORDER, np.arange(N))[:: 1 if shuffled == "X" else -1]
    files = features("X.csv", x_rows, {"index": True}), table("y.csv", y_rows, {"index": True}, y=Y)
    assert "--id ''" in cli("fit", *files, fails=True).stderr
    cli("fit", *files, "--id", "", "-o", "by-id")
    cli("fit", *files, "--by-position", "-o", "by-position")
    assert_same_fit(br.load("by-id"), br.fit(X, Y))
    assert_same_fit(br.load("by-position"), br.fit(X[x_rows], Y[y_rows]))


def test_row_numbers_from_one_split_join():
    x = features("X.csv", ORDER[:30], {"index": True})
    y = table("y.csv", ORDER[:30][::-1], {"index": True}, y=Y)
    assert_same_fit(br.fit(x, y), br.fit(X[ORDER[:30]], Y[ORDER[:30]]))


def test_a_series_that_is_indexed_by_numbered_ids():
    expected, tags = br.fit(G, Y), NUMBERS + 1000
    assert_same_fit(br.fit(panel(tags), pd.Series(Y, tags).iloc[ORDER]), expected)
    named = pd.Series(Y, pd.Index(NUMBERS, name="animal")).iloc[ORDER]
    assert_same_fit(br.fit(panel(NUMBERS), named), expected)
    with refused("different orders"):  # this may be what a shuffle left
        br.fit("p.bed", named.rename_axis(None))


def test_frames_from_one_shuffle_go_by_position():
    frame = pd.DataFrame(X).add_prefix("v").assign(Id=NUMBERS, y=Y).iloc[ORDER]
    assert_same_fit(br.fit(frame.drop(columns="y"), frame.y), br.fit(X, Y))
    assert_same_fit(br.fit(X[ORDER], frame.y), br.fit(X, Y))


def test_a_predictor_that_holds_the_same_numbers_is_not_taken_for_the_id(cli):
    files = features(rank=NUMBERS[::-1]), table("y.csv", patient=NUMBERS, y=Y)
    assert "may not be meant" in cli("fit", *files, "--target", "y", fails=True).stderr
    cli("fit", *files, "--id", "rank,patient", "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(X[::-1], Y))


@pytest.mark.parametrize("header", [True, False])
def test_individuals_may_be_numbered_within_families(header):
    family, member = np.repeat(np.arange(10), 4).astype(str), np.resize([1, 2, 3, 4], N)
    y = table("y.txt", options={"header": header, "sep": " "}, FID=family, IID=member, y=Y)
    assert_same_fit(br.fit(panel(member, family), y), br.fit(G, Y))


def test_every_side_file_is_joined(cli):
    rng, site = np.random.default_rng(3), np.resize([3, 1, 2], N)
    weights, folds, pc = rng.uniform(1, 2, N), np.arange(N) // 10, rng.normal(size=N)
    kept = np.arange(N) != 5
    cli(
        "summarize", panel(), table("y.csv", y=Y, cow=NAMES, batch=site, note="x"),
        "--covariates", table("age.csv", ORDER[::-1], age=AGE, tag=NAMES, note=1.5),
        "--covariates", "batch",
        "--covariates", table("pc.csv", rng.permutation(N), IID=NAMES, pc=pc),
        "--weights", table("w.csv", rng.permutation(N), w=weights, cow=NAMES),
        "--keep", table("keep.csv", np.flatnonzero(kept), herd="h", cow=NAMES),
        "--drop", "note", "--categorical", "batch", "-o", "summary",
    )  # fmt: skip
    table("folds.csv", rng.permutation(N), fold=folds, cow=NAMES)
    printed = cli(
        "fit", "summary", "--penalty", "kfold", "--folds", "folds.csv", "--json", "-o", "fit"
    )
    C = np.c_[AGE, site == 2, site == 3, pc]
    given = {"covariates": C[kept], "weights": weights[kept], "folds": folds[kept]}
    expected, fit = br.fit(G[kept], Y[kept], "kfold", **given), br.load("fit")
    assert_same_fit(fit, expected)
    assert fit.covariate_names == ("age", "batch[2]", "batch[3]", "pc")
    assert sum("(column '" in note for note in json.loads(printed.stdout)["notes"]) == 5
    assert_close(fit.predict("p.bed", ["pc.csv", "y.csv", "age.csv"]), expected.predict(G, C))


def test_folds_join_a_table_by_its_own_ids():
    folds = np.arange(N) // 10
    br.summarize(br.Table(features(who=NAMES, y=Y), id="who"), "y").save("summary")
    assert b"cow1" not in b"".join(
        each.read_bytes() for each in pathlib.Path("summary").rglob("*.json")
    )
    fit = br.load("summary").fit("kfold", folds=table("f.csv", group=folds, who=NAMES))
    assert_same_fit(fit, br.fit(X, Y, "kfold", folds=folds))
    with refused("Row 0 has no fold label"):
        fit.summary.fit("kfold", folds=table("f.csv", slice(1, None), group=folds, who=NAMES))


def test_labels_are_joined():
    labels = np.where(np.median(Y) < Y, "ill", "well")
    model = br.models.classifier(panel(), table("y.csv", state=labels, cow=NAMES))
    assert_same_fit(model.fit, br.models.classifier(G, labels).fit)
    table("y.csv", slice(None), {"index": True}, state=labels)
    assert_same_fit(br.models.classifier(G, "y.csv").fit, model.fit)


@pytest.mark.parametrize(
    "content",
    [
        "cow1\ncow7\ncow3\ncow9\n",
        "#FID\tIID\n0\tcow1\n0\tcow7\n0\tcow3\n0\tcow9\n",
        "# chosen\n0 cow1\ncow7\n0 cow3\n0 cow9\n",
        "0 cow1 cow2 cow4 1 -9\n0 cow7 cow5 cow6 1 -9\n0 cow3 0 0 1 -9\n0 cow9 0 0 1 -9\n",
        "FID\tIID\nour herd\tcow1\n0\tcow7\n\tcow3\n0\tcow9\n",
        "cow,herd\ncow1,a\ncow7,a\ncow3,b\ncow9,b\n",
        '"","x"\n"1","cow1"\n"2","cow7"\n"3","cow3"\n"4","cow9"\n',
        "herd;age;cow\r\na;1,5;cow1\r\na;2,5;cow7\r\nb;3;cow3\r\nb;4;cow9\r\n".encode("utf-16"),
    ],
)
def test_sample_lists(tmp_path, content):
    fit = br.fit(
        br.Genotypes(panel(), samples=save(tmp_path / "keep", content)), Y[[1, 3, 7, 9]], 3.0
    )
    assert_matches(fit, DenseFit(G[[1, 3, 7, 9]], Y[[1, 3, 7, 9]], 3.0))
    assert "not in the panel" not in repr(fit)


def test_a_list_of_samples_may_be_any_table():
    listed = pd.DataFrame({"herd": "a", "cow": NAMES}).iloc[:20:2]
    listed.to_parquet("keep.parquet")
    for samples in (listed, "keep.parquet"):
        fit = br.fit(br.Genotypes(panel(), samples=samples), Y[:20:2])
        assert_same_fit(fit, br.fit(G[:20:2], Y[:20:2]))


def test_a_sample_list_with_two_candidates_or_none(cli):
    files = panel(), table("y.csv", IID=NAMES, y=Y), "--keep", "keep.csv"
    table("keep.csv", slice(20), animal=NAMES, dam=NAMES[::-1])
    assert "two columns" in cli("fit", *files, fails=True).stderr
    cli("fit", *files, "--id", "animal", "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(G[:20], Y[:20]))
    table("keep.csv", slice(20), animal=np.char.upper(NAMES))
    assert "'cow0'" in cli("fit", *files, fails=True).stderr


@pytest.mark.parametrize("flag", ["--id", "--drop", "--categorical", "--covariates", "--weights"])
def test_a_name_that_matches_nothing_is_refused(cli, flag):
    y = table("y.csv", IID=NAMES, batch=NUMBERS % 3, y=Y)
    for x in (panel(), features(IID=NAMES)):
        message = cli("fit", x, y, "--target", "y", flag, "bacth", fails=True).stderr
        assert "'bacth'" in message
        assert "Did you mean 'batch'" in message


def test_a_response_is_never_its_own_covariate(cli):
    both, expected = table("all.csv", IID=NAMES, milk=Y, age=AGE), br.fit(G, Y, covariates=AGE)
    for covariates in (both, table("c.csv", ORDER[::-1], IID=NAMES, litres=Y, age=AGE)):
        fit = br.fit(panel(), br.Table(both, columns="milk"), covariates=covariates)
        assert_same_fit(fit, expected)
        assert "also holds the response" in repr(fit)
    assert "response itself" in cli("fit", "p.bed", both, "--covariates", both, fails=True).stderr
    arguments = "--target", "milk", "--covariates", "milk"
    assert "two roles" in cli("fit", "p.bed", both, *arguments, fails=True).stderr


def test_a_response_is_not_a_predictor_when_one_file_is_given_twice(cli):
    cli("fit", features(y=Y), "X.csv", "--target", "y", "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(X, Y))


def test_covariates_in_pieces_or_twice():
    pieces = [
        table(f"c{at}.csv", rows, IID=NAMES, age=AGE) for at, rows in enumerate(np.split(ORDER, 2))
    ]
    assert_same_fit(br.fit(panel(), Y, covariates=pieces), br.fit(G, Y, covariates=AGE))
    with refused("'age' are given more than once"):
        br.fit(
            panel(),
            Y,
            covariates=[
                table("a.csv", IID=NAMES, age=AGE),
                table("b.csv", IID=NAMES, age=AGE, pc=X[:, 0]),
            ],
        )


@pytest.mark.parametrize("stored", ["csv", "frame", "gct"])
def test_samples_as_columns(tmp_path, cli, stored):
    genes = pd.DataFrame(X.T, [f"gene{at}" for at in range(4)], NAMES)
    if stored == "gct":
        genes = genes.rename_axis("Name").reset_index()
        genes.insert(1, "Description", "na na")
    path = save(tmp_path / "genes.tsv", text(genes, sep="\t", index=stored != "gct"))
    x = br.Table(genes if stored == "frame" else path, transpose=True)
    br.fit(x, table("y.csv", y=Y, patient=NAMES), 3.0).save("fit")
    fit, dense = br.load("fit"), DenseFit(X, Y, 3.0)
    assert_matches(fit, dense)
    assert fit.column_names == ("gene0", "gene1", "gene2", "gene3")
    cli("predict", "fit", path, "--transpose", "-o", "out.csv")
    assert list(pd.read_csv("out.csv").id) == list(NAMES)
    assert_close(pd.read_csv("out.csv").prediction, dense.predict(X))
    if stored != "frame":
        assert_close(fit.diagnostics().residual, dense.residual)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "storage", ["numpy", "zarr3", "hdf5-gzip", "csr", "csv", "parquet", "dask"]
)
def test_any_matrix_can_be_transposed(tmp_path, xy, storage):
    x = br.Table(store(storage, tmp_path, xy[0].T, (7, 9)), transpose=True)
    assert_matches(br.fit(x, xy[1], 2.0), DenseFit(*xy, 2.0))


def test_the_id_of_a_file_of_folds_can_be_named(cli):
    folds = np.arange(N) // 10
    path = table("f.csv", animal=NAMES, twin=NAMES[::-1], fold=folds)
    command = "fit", panel(), table("y.csv", IID=NAMES, y=Y), "--penalty", "kfold", "--folds", path
    assert "two columns" in cli(*command, fails=True).stderr
    cli(*command, "--id", "animal", "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(G, Y, "kfold", folds=folds))


def test_further_columns_must_list_the_samples_in_the_same_order():
    frame = pd.DataFrame(X, NAMES, list("abcd"))
    left, right, expected = frame[["a"]], frame[["b", "c", "d"]], br.fit(X, Y)
    assert_same_fit(br.fit([left, right], table("y.csv", cow=NAMES, y=Y)), expected)
    summary = br.summarize(left, Y)
    assert_same_fit(summary.update(right).fit(), expected)
    for attempt in (lambda: br.fit([left, right[::-1]], Y), lambda: summary.update(right[::-1])):
        with refused("samples or their order.*--by-position"):
            attempt()
    relabelled = br.Table(right.set_axis(NAMES[::-1]), by_position=True)
    assert_same_fit(summary.update(relabelled).fit(), expected)


def test_a_store_with_other_responses_holds_other_rows():
    br.convert(X[:, 1:], "same.zarr", y=Y)
    br.convert(X[:, 1:], "other.zarr", y=-Y)
    summary = br.summarize(X[:, :1], Y)
    assert_same_fit(summary.update("same.zarr").fit(), br.fit(X, Y))
    with refused("other responses"):
        summary.update("other.zarr")


@pytest.mark.parametrize("form", ["anndata", "converted"])
def test_row_numbers_that_a_format_keeps_are_not_ids_either(form):
    if form == "anndata":
        x = anndata.AnnData(X)
    else:
        pd.DataFrame(X, NUMBERS, list("abcd")).to_csv("X.csv")
        br.convert("X.csv", x := "X.zarr")
    with refused("X has none"):
        br.fit(x, table("y.csv", IID=NUMBERS, y=Y))
    labels = np.arange(N) + (form == "converted")
    assert_same_fit(br.fit(x, pd.Series(Y, labels.astype(str))[::-1]), br.fit(X, Y))


@pytest.mark.parametrize(
    ("role", "value"), [("y", np.inf), ("covariates", np.inf), ("weights", -1)]
)
def test_a_bad_value_in_a_joined_file_is_named_by_its_line(role, value):
    path = table("a.csv", IID=NAMES, v=np.where(np.arange(N) == ORDER[3], value, 1.5 + AGE))
    with refused(r"at line 5, column 2 \('v'\) of .*a.csv"):
        br.fit(panel(), **{"y": Y, role: path})


def test_a_stray_word_is_no_fold():
    folds = table("f.csv", slice(None), IID=NAMES, fold=["#REF!", *NUMBERS[1:] % 4])
    with refused("Line 2 .*'#REF!'"):
        br.fit(panel(), Y, "kfold", folds=folds)


@pytest.mark.parametrize(
    "ids",
    [[f"{100 + i // 3}.{i % 3 + 1}" for i in range(N)], NUMBERS - 20, NUMBERS + 2 * 10**18,
     [f"{i:04}" for i in NUMBERS]],
    ids=["dotted", "negative", "19 digits", "padded"],
)  # fmt: skip
def test_ids_that_are_unusual_numbers(ids):
    assert_same_fit(br.fit(panel(ids), table("y.csv", FID=0, IID=ids, y=Y)), br.fit(G, Y))
    assert_same_fit(br.fit("p.bed", table("y.csv", y=Y, animal=ids)), br.fit(G, Y))


@pytest.mark.parametrize("layout", ["savetxt", "herd first", "id last"])
def test_files_with_no_header(layout):
    tags = NUMBERS * 31
    columns = {"savetxt": [tags, Y], "herd first": [NUMBERS % 3, tags, Y], "id last": [Y, tags]}
    np.savetxt("y.txt", np.column_stack(columns[layout])[ORDER], *["%.17g"][layout == "savetxt" :])
    assert_same_fit(br.fit(panel(tags, tags.astype(str)), "y.txt"), br.fit(G, Y))


def test_an_unused_column_of_numbers_may_be_ids_that_lost_their_prefix():
    tags = NUMBERS**2 + 7
    y = br.Table(table("y.csv", herd=1, nummer=tags, y=Y), columns="y")
    with refused("'NL8'.*'nummer'"):
        br.fit(panel(np.char.add("NL", tags.astype(str))), y)
    weight = table("c.csv", slice(None), weight=tags + 1000, age=AGE)
    assert_same_fit(
        br.fit("p.bed", Y, covariates=weight), br.fit(G, Y, covariates=np.c_[tags + 1000, AGE])
    )


@pytest.mark.parametrize(
    "own", [{"animal_id": np.char.upper(NAMES)}, {"calf": np.char.add("c", NAMES)}]
)
def test_a_mate_is_not_the_id_because_the_id_does_not_match(own):
    with refused("Only 'mate' matches"):
        br.fit(panel(), br.Table(table("y.csv", **own, mate=NAMES[::-1], y=Y), columns="y"))


def test_each_files_own_count_yields_to_the_subjects():
    table("y.csv", slice(None), id=NUMBERS, subject=NUMBERS[ORDER] + 500, y=Y[ORDER])
    assert_same_fit(br.fit(features(id=NUMBERS, patient=NUMBERS + 500), "y.csv"), br.fit(X, Y))


def test_a_key_of_two_columns(cli):
    key = {"country": NAMES[np.arange(N) // 4], "year": 2000 + np.arange(N) % 4}
    command = "fit", features(**key), table("y.csv", **key, y=Y), "--target", "y"
    assert "both have 'country', 'year'" in cli(*command, fails=True).stderr
    assert "more than once" in cli(*command, "--id", "country", fails=True).stderr
    cli(*command, "--id", "country,year", "-o", "fit")
    assert_same_fit(br.load("fit"), br.fit(X, Y))


def test_a_covariate_may_hold_the_same_numbers_as_the_ids():
    path = table("c.csv", slice(None), age=AGE, order=ORDER + 1)
    with refused("Only 'order'"):
        br.fit(panel(NUMBERS), Y, covariates=path)
    fit = br.fit("p.bed", Y, covariates=br.Table(path, by_position=True))
    assert_same_fit(fit, br.fit(G, Y, covariates=np.c_[AGE, ORDER + 1]))


def test_positions_skip_only_the_ids_that_the_caller_knows_of():
    y = br.Table(table("y.csv", slice(None), id=NUMBERS, first=Y, second=AGE), columns=1)
    assert_same_fit(br.fit(panel(NUMBERS), y), br.fit(G, AGE))
    for x in (X, features(id=NUMBERS)):
        assert_same_fit(br.fit(x, y), br.fit(X, Y))


def test_indexes_that_contradict_the_positions():
    frame, y = pd.DataFrame(X), pd.Series(Y)
    for attempt in (
        lambda: br.fit(frame.drop(3), y.drop(30)),
        lambda: br.fit(frame.set_axis(NAMES), y.set_axis([*NAMES[1:], "new"]).iloc[ORDER]),
        lambda: br.fit(frame.set_axis(NAMES), y.set_axis(np.char.upper(NAMES)).iloc[ORDER]),
        lambda: br.fit(X, y, covariates=pd.Series(AGE).iloc[ORDER]),
        lambda: br.fit(frame, y, "kfold", folds=pd.Series(NUMBERS % 3).iloc[ORDER]),
    ):
        with refused("another order"):
            attempt()
    assert_same_fit(br.fit(frame[1:-1], y[2:]), br.fit(X[1:-1], Y[2:]))  # a lag


@pytest.mark.parametrize("header", ['"","V1"', ",0"])
def test_a_list_of_numbered_samples_with_row_numbers(tmp_path, header):
    kept = np.sort(ORDER[:25])
    lines = [header, *(f"{at + 1},{row + 1}" for at, row in enumerate(kept))]
    listed = br.Genotypes(
        panel(NUMBERS, NUMBERS.astype(str)), samples=save(tmp_path / "k", "\n".join(lines))
    )
    assert_same_fit(br.fit(listed, Y[kept]), br.fit(G[kept], Y[kept]))


def test_numbered_samples_as_columns():
    genes = pd.DataFrame(X.T, pd.Index([7, 11, 13, 17], name="ID_REF"), NUMBERS**2)
    genes.to_csv("genes.csv")
    for data in (genes, "genes.csv"):
        fit = br.fit(br.Table(data, transpose=True), table("y.csv", patient=NUMBERS**2, y=Y))
        assert_same_fit(fit, br.fit(X, Y))
        assert fit.column_names == ("7", "11", "13", "17")


def test_a_table_with_ids_and_categories_is_parsed_once(monkeypatch):
    parsed, parse = [], DelimitedTable._parse
    monkeypatch.setattr(
        DelimitedTable,
        "_parse",
        lambda self, *wanted: parsed.append(self.label) or parse(self, *wanted),
    )
    x = features(patient=NUMBERS + 500, town=np.resize(["a", "b"], N), own=NUMBERS % 2 == 0, w=1)
    fit = br.fit(
        x, table("y.csv", y=Y, patient=NUMBERS + 500, age=AGE), covariates="age", weights="w"
    )
    assert len(parsed) == 2
    fit.predict(x, "y.csv")
    assert len(parsed) == 4


@pytest.mark.parametrize("form", [str, pd.read_csv])
@pytest.mark.parametrize("ids", [{"Tier": NUMBERS}, {"cow": NAMES}])
def test_shuffled_ids_are_no_values_when_x_has_none(form, ids):
    path = table("c.csv", age=AGE, **ids)
    for x in (X, features(options={"index": True})):
        with refused("has ids.*but X has none"):
            br.fit(x, Y, covariates=form(path))
    named = br.Table(form(path), id=list(ids), by_position=True)
    assert_same_fit(br.fit(X, Y, covariates=named), br.fit(X, Y, covariates=AGE[ORDER]))


@pytest.mark.parametrize("form", [str, pd.read_csv])
@pytest.mark.parametrize("heading", ["block", "Block", " BLOCK"])
def test_a_shared_column_in_another_order_rules_out_position(form, heading):
    block = np.repeat(np.arange(8), 5)
    x, expected = form(features(block=block)), br.fit(np.c_[X, block], Y)
    y = table("y.csv", slice(None), **{heading: block * 1.0}, y=Y)
    assert_same_fit(br.fit(x, br.Table(form(y), columns="y")), expected)
    with refused("(?i)both have 'block', in different orders"):
        br.fit(x, br.Table(form(table("y.csv", **{heading: block}, y=Y)), columns="y"))


@pytest.mark.parametrize("form", [str, pd.read_csv])
@pytest.mark.parametrize("heading", ["y", "Y"])
def test_the_response_is_found_among_the_predictors_in_any_case(form, heading):
    fit = br.fit(form(features(y=Y)), form(table("y.csv", slice(None), **{heading: Y})))
    assert fit.column_names == ("a", "b", "c", "d")
    assert "also holds the response" in repr(fit)


@pytest.mark.parametrize(
    ("heading", "is_id"),
    [("acid", 0), ("Humid", 0), ("GRID", 0), ("rowid", 1), ("id_student", 1), ("plotId", 1)],
)
def test_only_a_whole_word_heads_ids(heading, is_id):
    frame = pd.DataFrame({heading: NUMBERS, "a": X[:, 0], "b": X[:, 1], "y": Y})
    assert (heading not in br.fit(frame, "y").column_names) == is_id


@pytest.mark.parametrize("kind", ["txt", "parquet"])
def test_tables_of_other_columns_go_side_by_side(kind):
    frame = pd.DataFrame(G).add_prefix("m").assign(taxa=NAMES)

    def write(name, part):
        part.to_csv(name, sep="\t", index=False) if kind == "txt" else part.to_parquet(name)

    for at in range(3):
        write(f"chr{at + 1}.{kind}", frame[["taxa", f"m{2 * at}", f"m{2 * at + 1}"]])
    br.fit(f"chr*.{kind}", table("y.csv", line=NAMES, y=Y), 3.0).save("fit")
    fit, dense = br.load("fit"), DenseFit(G, Y, 3.0)
    assert_matches(fit, dense)
    assert_close(fit.predict(f"chr*.{kind}"), dense.predict(G))
    write(f"chr3.{kind}", frame[["taxa", "m4", "m5"]][::-1])
    with refused("samples or their order"):
        br.fit(f"chr*.{kind}", "y.csv")


def test_the_places_of_markers_are_no_samples():
    columns = {"Chrom": 1, "marker": list("abcdef"), "Position": range(6), "cM": 0.5}
    pd.DataFrame(columns | dict(zip(NAMES, G, strict=True))).to_csv("m.csv", index=False)
    fit = br.fit(br.Table("m.csv", transpose=True), Y)
    assert_same_fit(fit, br.fit(G, Y))
    assert fit.column_names == tuple("abcdef")


def test_listed_ids_may_start_with_a_hash():
    listed = save(pathlib.Path("keep"), "# chosen\n#1\n#7\n#3\n#9\n")
    fit = br.fit(
        br.Genotypes(panel([f"#{at}" for at in range(N)]), samples=listed), Y[[1, 3, 7, 9]]
    )
    assert fit.n_rows == 4


def test_the_tables_beside_an_array_must_agree_with_each_other():
    block = np.repeat(np.arange(8), 5)
    y = br.Table(table("y.csv", slice(None), block=block, y=Y), columns="y")
    with refused("both have 'Block', in different orders"):
        br.fit(X, y, covariates=table("c.csv", Block=block, age=AGE))


def test_a_heading_like_a_parents_on_both_sides_is_the_key():
    assert_same_fit(
        br.fit(features(pid=NUMBERS + 70), table("y.csv", PID=NUMBERS + 70, y=Y)), br.fit(X, Y)
    )
