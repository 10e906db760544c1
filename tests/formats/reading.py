"""Read an input by every way that a fit may: as opened, in a worker, and once it is saved."""

import json
import pickle
import warnings

import numpy as np
from samples import opened

from bigridge.engine.resources import Runtime
from bigridge.inputs.opener import Opener

with warnings.catch_warnings(action="ignore"):  # it was built against another NumPy
    import netCDF4  # noqa: F401


def assert_reads(data, expected, rtol=0):
    source = opened(data).matrix()
    copies = [source]
    copies += [pickle.loads(pickle.dumps(source))] if source.portable else []
    if source.address():
        copies.append(Opener(Runtime(), "X").reopen(json.loads(json.dumps(source.address()))))
    expected = np.asarray(expected).reshape(len(expected), -1)
    for copy in copies:
        np.testing.assert_allclose(copy.read(), expected, rtol=rtol)
        np.testing.assert_allclose(copy.read(slice(3, 9), slice(1, 3)), expected[3:9, 1:3], rtol)
    return source
