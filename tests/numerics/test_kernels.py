import importlib
import sys

import numpy as np
import pytest

from cat_gym.numerics import jit
from cat_gym.numerics.normal import log_positive, quick_exp

CALLEE = "from cat_gym.numerics.jit import compiled\nSCALE = {}\n@compiled\ndef inner(x):\n    return x + {}\n"
CALLER = """from cat_gym.numerics.jit import compiled
from edited_callee import SCALE, inner
@compiled
def outer(x):
    return SCALE * inner(x)
"""


def test_editing_a_kernel_or_a_constant_recompiles_its_callers_in_other_files(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(jit, "_CACHE_HOME", tmp_path)
    (tmp_path / "edited_caller.py").write_text(CALLER)
    found = []
    for scale, shift in [(2, 1), (2, 1), (2, 5), (3, 5)]:
        (tmp_path / "edited_callee.py").write_text(CALLEE.format(scale, shift))
        jit._source_digest.cache_clear()  # as in a new process
        outer = importlib.import_module("edited_caller").outer
        found.append((outer(0), len(outer.stats.cache_hits)))
        del sys.modules["edited_caller"], sys.modules["edited_callee"]
    assert found == [(2, 0), (2, 1), (10, 0), (15, 0)]


@pytest.mark.parametrize(
    ("function", "exact", "values", "error"),
    [
        (quick_exp, np.exp, np.linspace(-40, 0, 500), {"rtol": 2e-4}),
        (log_positive, np.log, np.geomspace(1e-36, 1e36, 500), {"atol": 2e-5}),
    ],
)
def test_the_vectorised_functions_are_accurate(function, exact, values, error):
    values = values.astype(np.float32)
    np.testing.assert_allclose([function.py_func(value) for value in values], exact(values.astype(float)), **error)
