"""A saved fit reads its rows again as they were first read, and only from where it may."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from breeding import unrelated, write_bed
from oracle import assert_close, assert_same_fit
from samples import refused, simulate, write_zarr

import bigridge as br

pytestmark = pytest.mark.usefixtures("in_folder")


def write_herd(n, p):
    """A panel, and tables in other orders that lack some of its samples."""
    X, y = unrelated(n, p)
    Path("data").mkdir()
    write_bed("data/p", X, y=y)
    ids, rng = [f"s{at}" for at in range(n)], np.random.default_rng(0)
    traits = pd.DataFrame({"IID": ids, "milk": y, "ill": np.where(y > 10, "yes", "no")})
    traits.loc[5, "milk"] = -9
    traits[:2:-1].to_csv("data/traits.csv", index=False, sep=";", decimal=",")
    herds = pd.DataFrame({"IID": ids, "herd": np.resize(["a", "b", "c"], n)})
    herds.sample(n - 2, random_state=0).to_csv("data/herds.csv", index=False)
    records = pd.DataFrame({"IID": [*ids, *ids[:9]], "milk": np.r_[y, y[:9] + rng.normal(size=9)]})
    records.to_csv("data/records.csv", index=False)
    Path("data/keep.txt").write_text("\n".join(ids[1:-2]))
    table = pd.DataFrame(X, pd.Index(ids, name="IID")).add_prefix("v")
    table.T.to_csv("data/turned.csv")
    for at in (0, 1):
        table.assign(milk=y, w=rng.uniform(1, 2, n))[at::2].to_csv(f"data/part{at}.csv")


CALLS = {
    "pedigree": "fit data/p.bed",
    "joined": "fit data/p.bed data/traits.csv --target milk --covariates data/herds.csv",
    "filtered": "fit data/p.bed data/traits.csv --target milk --keep data/keep.txt --maf 0.2",
    "records": "fit data/p.bed data/records.csv --repeated",
    "turned": "fit data/turned.csv data/traits.csv --target milk --transpose --na -9",
    "glob": "fit data/part*.csv --target milk --weights w --id IID",
    "expanded": "fit data/part0.csv --target milk --drop w --id IID --powers 2",
    "generalized": "generalized data/p.bed data/traits.csv --target milk --maf 0.2",
    "classes": "classify data/p.bed data/traits.csv --target ill",
}


def diagnostics_of(path, **training):
    model = br.load(path, **training)
    getattr(model, "fit", model).diagnostics(out="rows.csv", overwrite=True)
    return pd.read_csv("rows.csv")


@pytest.mark.parametrize("call", CALLS)
def test_rows_come_back_from_their_files_in_any_working_folder(cli, shape, call):
    write_herd(*shape)
    for more in (["-o", "fit"], ["-o", "whole", "--keep-rows"]):
        cli(*CALLS[call].split(), "--penalty", 30, *more)
    expected = diagnostics_of("whole")
    assert {"IID", "id"} & set(expected)
    shutil.copy("data/part0.csv", "data/part2.csv")  # the glob would now take it in
    os.remove("data/keep.txt")
    os.chdir("data")
    pd.testing.assert_frame_equal(diagnostics_of("../fit"), expected)


@pytest.mark.filterwarnings("default:The rows are in the order of X")
@pytest.mark.parametrize("call", ["pedigree", "joined", "filtered", "records", "turned"])
def test_files_that_have_moved_are_read_as_they_were(cli, shape, call):
    write_herd(*shape)
    words = CALLS[call].split()
    cli(*words, "--penalty", 30, "-o", "fit", "--diagnostics", "before.csv")
    os.rename("data", "moved")
    printed = cli("show", "fit", "--diagnostics", "after.csv", fails=True).stderr
    assert "--training-x" in printed
    files = [word.replace("data", "moved") for word in words if word.endswith((".bed", ".csv"))]
    flags = [
        f"--training-{role}={at}" for role, at in zip(("x", "y", "covariates"), files, strict=False)
    ]
    cli("show", "fit", "--diagnostics", "after.csv", *flags)
    pd.testing.assert_frame_equal(pd.read_csv("after.csv"), pd.read_csv("before.csv"))


def test_each_part_of_a_merged_summary_is_read_again():
    write_herd(60, 8)
    for at in (0, 1):
        pd.read_csv(f"data/part{at}.csv").drop(columns=["milk", "w"]).to_csv(
            f"x{at}.csv", index=False
        )
    y = br.Table("data/traits.csv", columns="milk", keep_codes=True)
    first, second = (br.summarize(f"x{at}.csv", y) for at in (0, 1))
    expected = br.fit(["x0.csv", "x1.csv"], y, "loo")
    for summary in (br.merge([first, second]), first.update("x1.csv", y)):
        summary.save("summary", overwrite=True)
        assert_same_fit(br.load("summary").fit("loo"), expected)


def test_a_trait_that_was_edited_is_noticed(cli):
    write_herd(30, 50)
    cli("fit", "data/p.bed", "data/records.csv", "--repeated", "-o", "fit")
    records = pd.read_csv("data/records.csv")
    records.loc[[11, 12], "milk"] = records.milk[[12, 11]].to_numpy()
    records.to_csv("data/records.csv", index=False)
    with refused("training data has changed"):
        br.load("fit").diagnostics()


@pytest.mark.filterwarnings("default::bigridge.DataWarning")
def test_genetic_values_of_a_shared_fit_say_why_they_have_no_errors(cli):
    write_herd(30, 50)
    cli(*CALLS["joined"].split(), "-o", "fit")
    cli("predict", "fit", "data/p.bed", "--genetic", "-o", "whole.csv")
    os.rename("data", "mine")
    printed = cli("predict", "fit", "mine/p.bed", "--genetic", "-o", "bare.csv").stderr
    assert "have no errors" in printed
    assert "p.bed" in printed
    whole, bare = pd.read_csv("whole.csv"), pd.read_csv("bare.csv")
    assert_close(bare.genetic_value, whole.genetic_value)
    assert (whole.se > 0).all()
    assert bare.se.isna().all()
    wrong = ["--training-x", "mine/turned.csv"]
    cli("predict", "fit", "mine/p.bed", "--genetic", *wrong, fails=True)


def test_a_url_is_fetched_only_if_it_is_passed(shape, web_folder, monkeypatch):
    X, y = simulate(*shape)
    br.convert(X, "data.zarr", y=y)
    url = f"{web_folder}/data.zarr?sig=MONDAY"
    fit = br.fit(url)
    fit.save("fit")
    fit.summary.save("summary")
    shutil.copytree("summary", "old")  # a release kept the whole URL
    edit_header("old", lambda header: header["training"].update(x=f"{web_folder}/data.zarr/X"))
    dumped = pickle.dumps(fit)
    with monkeypatch.context() as patch:
        patch.delattr("bigridge.storage.web.WebFolder.fetch")
        unasked = (
            br.load("fit"),
            pickle.loads(dumped),
            br.load("summary").fit(),
            br.load("old").fit(),
        )
        for each in unasked:
            with refused(f"was at {web_folder}/data.zarr/X, and a URL is fetched only if"):
                each.diagnostics(), each.table()
    again = br.load("fit", X=url.replace("MONDAY", "TUESDAY"))
    assert_close(again.diagnostics(), fit.diagnostics())


@pytest.mark.parametrize("place", ["recipe", "ids"])
def test_no_other_part_of_a_saved_file_has_a_url_fetched(place, monkeypatch):
    write_herd(40, 4)
    br.fit("data/part0.csv", br.Table("data/traits.csv", columns="milk", na=-9), 1.0).save("fit")
    url = "http://127.0.0.1:9/a.zarr"
    if place == "recipe":
        text = json.dumps({"x": {"path": os.path.abspath("data/part0.csv")}, "y": url})
        edit_attributes("fit/job/recipes", lambda at: at["values"].update(text=[text]))
    else:
        address = json.dumps({"table": {"data": url}, "columns": [0]}).replace("/", r"\/")
        edit_attributes("fit/ids", lambda at: at["values"].update(address=address))
    monkeypatch.delattr("bigridge.storage.web.WebFolder.fetch")
    if place == "recipe":
        with refused("a URL is fetched only if you pass it"):
            br.load("fit").diagnostics()
    else:
        assert diagnostics_of("fit").IID[0] == "s0"


def test_x_alone_may_be_passed_in_another_form(shape):
    X, y = simulate(*shape)
    br.convert(X, "data.zarr", y=y)
    br.fit("data.zarr").save("fit")
    assert_close(br.load("fit", X=X).diagnostics(), br.fit(X, y).diagnostics())
    os.rename("data.zarr", "moved.zarr")
    assert_close(br.load("fit", X="moved.zarr").diagnostics(), br.fit(X, y).diagnostics())
    with refused("needs the training y"):
        br.load("fit", X=X).diagnostics()


def edit_header(folder, change):
    edit_attributes(folder, lambda attributes: change(attributes["bigridge"]))


def edit_attributes(folder, change):
    file = Path(folder, "zarr.json")
    content = json.loads(file.read_text())
    change(content["attributes"])
    file.write_text(json.dumps(content))


def link_to(name, target):
    shutil.rmtree(name)
    os.symlink(os.path.abspath(target), name)


def as_y(name):
    return lambda: edit_header(
        "theirs", lambda header: header["training"].update(y={"embedded": name()})
    )


TRICKS = {
    "relative": as_y(lambda: "../private.zarr"),
    "absolute": as_y(lambda: os.path.abspath("private.zarr")),
    "record": lambda: edit_header("theirs", lambda header: header["records"].append("../mine/job")),
    "array": lambda: edit_attributes(
        "theirs/summary", lambda at: at["arrays"].append("../../private.zarr")
    ),
    "link": lambda: link_to("theirs/training_0", "private.zarr"),
    "link to chunks": lambda: link_to("theirs/training_0/c", "private.zarr/c"),
}


@pytest.mark.parametrize("trick", TRICKS)
def test_a_member_lies_inside_its_folder(trick):
    X, y = simulate(40, 3)
    zarr.create_array("private.zarr", data=y[:, None] + 1)
    for name in ("theirs", "mine"):
        br.summarize(write_zarr(f"{name}.zarr", X, (9, 3)), y).save(name, keep_rows=True)
    TRICKS[trick]()
    with refused("does not lie inside it|to something outside it"):
        br.load("theirs")
    os.symlink("mine", "a link to mine")
    assert br.load("a link to mine").fit("loo").n_rows == 40
