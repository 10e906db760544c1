"""Every kind of file that each version of the format has still opens, and answers as it did.

`saved/models.py` is the recipe, which the release of each version ran.
"""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
from oracle import assert_close, files_of
from samples import simulate
from saved.models import answers, data

import bigridge as br
from bigridge.saving import schemas
from bigridge.saving.folder import FORMAT_VERSION

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigridge.AccuracyWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_model_opens_and_is_saved_again(tmp_path, version):
    shutil.unpack_archive(SAVED / f"models-{version}.tar.xz", tmp_path, filter="data")
    recorded = sorted(tmp_path.glob("*.npz"))
    assert len(recorded) >= 16
    for path in recorded:
        given = data(path.stem.split("-")[0])
        training = zip(("X", "y", "covariates"), given, strict=True)
        opened = br.load(path.with_suffix(""), **dict(training if "bare" in path.stem else ()))
        opened.save(tmp_path / "again", overwrite=True, keep_rows=True)
        for model in (opened, br.load(tmp_path / "again")):
            found = answers(model, given)
            with np.load(path) as expected:
                for name in expected:
                    assert_close(found[name], expected[name], 1e-7, f"{path.stem}: {name}")


def test_no_field_of_a_saved_class_is_left_out_unawares():
    not_saved = {
        "TallStatistics": {"max_patterns"},
        "WideStatistics": {"columns"},
        "ColumnDesign": {"distinct"},
    }
    br.models.GroupedFit  # noqa: B018 - the models register their own
    for kind, encoding in schemas._BY_CLASS.items():
        is_tuple = issubclass(kind, tuple)
        fields = kind._fields if is_tuple else [each.name for each in dataclasses.fields(kind)]
        assert set(fields) - set(encoding.attributes.values()) == not_saved.get(
            kind.__name__, set()
        )


@pytest.mark.parametrize("shape", [(400, 6), (40, 90)], ids=["tall", "wide"])
def test_many_patterns_take_no_more_files_than_a_few(tmp_path, shape):
    X, Y = simulate(*shape, q=120)
    Y[np.random.default_rng(0).random(Y.shape) < 0.1] = np.nan
    counts = []
    for q in (3, 120):
        fit = br.fit(X, Y[:, :q], 2.0)
        for name, result in {"fit": fit, "summary": fit.summary}.items():
            result.save(tmp_path / name, overwrite=True)
        counts.append(len(files_of(tmp_path)))
        assert_close(br.load(tmp_path / "fit", X=X, y=Y[:, :q]).coef_se, fit.coef_se, 1e-12)
        assert_close(br.load(tmp_path / "summary").fit(2.0).coef, fit.coef, 1e-12)
    assert counts[1] <= counts[0] + 4  # a larger array may have a second chunk
