"""Links, virtual datasets and external storage."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from h5py import ExternalLink, SoftLink, VirtualLayout, VirtualSource
from oracle import assert_same_fit
from reading import assert_reads
from samples import opened, refused, simulate

import bigridge as br

X, Y = simulate(20, 4)


@pytest.fixture(autouse=True)
def _in_a_folder_beside_the_data(tmp_path, monkeypatch):
    (tmp_path / "data/deep").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)


def write(path, **members):
    with h5py.File(path, "w") as file:
        file.update(members)


def names(source):
    return {path.name for path in source.paths}


def write_virtual(path="data/v.h5", sources=("a.h5", "b.h5"), folder="data"):
    layout = VirtualLayout(X.shape, "f8")
    for start, name in zip((0, 10), sources, strict=False):
        write(f"{folder}/{name}", X=X[start : start + 10])
        layout[start : start + 10] = VirtualSource(name, "X", shape=(10, 4))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("X", layout)


def write_external():
    content = X.tobytes()
    Path("data/a.bin").write_bytes(b"header" + content[:101])
    Path("data/b.bin").write_bytes(content[101:])
    segments = [("a.bin", 6, 101), ("b.bin", 0, h5py.h5f.UNLIMITED)]
    with h5py.File("data/e.h5", "w") as file:
        file.create_dataset("X", X.shape, "f8", external=segments)


@pytest.mark.parametrize("name", ["chained", "group/X", "soft", "group/near"])
def test_links_lead_to_their_own_file(name):
    write("data/deep/last.h5", **{"g/X": X, "g/near": SoftLink("X")})
    write("data/deep/middle.h5", X=ExternalLink("last.h5", "/g/X"), g=ExternalLink("last.h5", "g"))
    write("last.h5", **{"g/X": -X})
    write(
        "data/main.h5",
        X=-X,
        chained=ExternalLink("deep/middle.h5", "/X"),
        group=ExternalLink("deep/middle.h5", "/g"),
        soft=SoftLink("/chained"),
    )
    assert names(assert_reads(f"data/main.h5/{name}", X)) == {"main.h5", "last.h5"}
    with h5py.File("data/main.h5") as file:
        assert_reads(file[name], X)


@pytest.mark.parametrize(
    ("link", "problem"),
    [
        (ExternalLink("lost.h5", "/X"), "link to /X in lost.h5"),
        (ExternalLink("other.h5", "/Z"), "link to /Z in .*other.h5"),
        (SoftLink("/nowhere"), "link to /nowhere"),
        (SoftLink("/X"), "link to /X in the same file"),
    ],
)
def test_a_broken_link(link, problem):
    write("data/other.h5", X=X)
    write("data/main.h5", X=link)
    with refused(problem):
        br.fit("data/main.h5/X", Y)
    with refused("holds 'X'"):
        br.fit("data/main.h5", Y)


def test_an_open_file_whose_name_has_come_to_mean_another():
    write("a.h5", X=X)
    write("data/a.h5", X=-X)
    with h5py.File("a.h5") as file:
        os.chdir("data")
        assert_reads(file["X"], X)


def test_a_virtual_dataset(tmp_path):
    write_virtual()
    write("b.h5", X=-X[10:])
    assert names(assert_reads("data/v.h5/X", X)) == {"v.h5", "a.h5", "b.h5"}
    fit = br.fit("data/v.h5/X", Y)
    assert_same_fit(fit, br.fit(X, Y))
    with refused("would change the input"):
        fit.save("data/a.h5", overwrite=True)


def test_sources_found_only_in_the_working_folder():
    write_virtual(folder=".")
    with pytest.warns(br.DataWarning, match="h5, which is not beside"):
        br.fit("data/v.h5/X", Y)
    source = assert_reads("data/v.h5/X", X)
    os.chdir("data/deep")
    with refused("only from the working folder"):
        source.read()


@pytest.mark.parametrize(
    "damage",
    [
        os.remove,
        lambda path: os.truncate(path, 1000),
        lambda path: write(path, other=X[10:]),
        lambda path: write(path, X=X[10:15]),
        lambda path: write(path, X=X[10:, :3]),
        lambda path: write(path, X=X[10:].T),
    ],
)
def test_a_virtual_dataset_with_a_damaged_source(damage):
    write_virtual()
    outer = VirtualLayout(X.shape, "f8")
    outer[:] = VirtualSource("v.h5", "X", shape=X.shape)
    with h5py.File("data/outer.h5", "w") as file:
        file.create_virtual_dataset("X", outer)
    source = assert_reads("data/outer.h5/X", X)
    damage("data/b.h5")
    for path in ("data/v.h5/X", "data/outer.h5/X"):
        with refused(r"b\.h5"):
            br.fit(path, Y)
    if not os.path.exists("data/b.h5"):
        with refused(r"b\.h5, which has been lost"):
            source.read()


def test_interleaved_slices_of_sources():
    write("data/odd.h5", X=np.stack([X, -X]))
    layout = VirtualLayout(X.shape, "f8")
    layout[::2] = VirtualSource(".", "even", shape=(10, 4))
    layout[1::2] = VirtualSource("odd.h5", "X", shape=(2, 20, 4))[0, 1::2]
    with h5py.File("data/v.h5", "w") as file:
        file["even"] = X[::2]
        file.create_virtual_dataset("X", layout)
    assert list(assert_reads("data/v.h5/X", X).inspect()) == []
    write("data/odd.h5", X=X[None, :18])
    with refused(r"odd\.h5/X, whose shape \(1, 18, 4\)"):
        opened("data/v.h5/X")


def test_numbered_sources():
    for number in range(2):
        write(f"data/part{number}.h5", X=X[10 * number : 10 * number + 10])
    space = h5py.h5s.create_simple(X.shape, (h5py.h5s.UNLIMITED, 4))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (10, 1), (10, 4))
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"part%b.h5", b"X", h5py.h5s.create_simple((10, 4)))
    with h5py.File("data/v.h5", "w") as file:
        h5py.h5d.create(file.id, b"X", h5py.h5t.NATIVE_DOUBLE, space, dcpl=properties)
    source = assert_reads("data/v.h5/X", X)
    assert (names(source), list(source.inspect())) == ({"v.h5", "part0.h5", "part1.h5"}, [])


def test_what_a_virtual_dataset_leaves_out():
    write_virtual(sources=["a.h5"])
    with refused("40 of the 80 cells .* have no source"):
        br.fit("data/v.h5/X", Y)
    write_virtual()
    with h5py.File("data/b.h5", "w") as file:
        file.create_dataset("X", (10, 4), "f8", chunks=(5, 4))[:4] = 1
        file["X"].attrs["_FillValue"] = 1.0
    unwritten, unmarked = opened("data/v.h5/X").matrix().inspect()
    assert "1 of the 2 chunks of" in unwritten
    assert "declare missing values" in unmarked


def test_external_storage():
    write_external()
    assert names(assert_reads("data/e.h5/X", X)) == {"e.h5", "a.bin", "b.bin"}
    Path("b.bin").write_bytes(bytes(1000))
    assert_same_fit(br.fit("data/e.h5/X", Y), br.fit(X, Y))
    with h5py.File("data/e.h5") as file, refused("needs the file a.bin"):
        br.fit(file["X"], Y)  # an open dataset is read as h5py itself would read it
    os.chdir("data")
    with h5py.File("e.h5") as file:
        assert_same_fit(br.fit(file["X"], Y), br.fit(X, Y))


def test_external_storage_that_is_short_or_lost():
    write_external()
    source = opened("data/e.h5/X").matrix()
    os.truncate("data/b.bin", 100)
    for read in (source.read, lambda: opened("data/e.h5/X")):
        with refused(r"needs 539 bytes of .*b\.bin, which has been lost or cut short"):
            read()
    os.remove("data/b.bin")
    with refused("needs the file b.bin"):
        opened("data/e.h5/X")


def test_a_file_that_is_already_open_without_locks():
    write("a.h5", X=X)
    with h5py.File("a.h5", "r", locking=False):
        assert_reads("a.h5/X", X)
