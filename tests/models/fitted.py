"""What the models' tests share."""

import pandas as pd

import bigridge as br


def standardised(X):
    return (X - X.mean(0)) / X.std(0)


def reloaded(model, tmp_path, **training):
    model.save(tmp_path / "model", overwrite=True)
    loaded = br.load(tmp_path / "model", **training)
    assert repr(loaded) == repr(model)
    pd.testing.assert_frame_equal(loaded.table(), model.table())
    return loaded
