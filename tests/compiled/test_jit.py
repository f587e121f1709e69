import numba.core.caching
import numpy as np

from spqr.compiled import jit


def test_it_compiles_where_no_cache_can_be_written(monkeypatch):
    def unwritable(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", unwritable)
    compiled = jit.entry_point(lambda values: values[0] + 1)
    assert compiled(np.ones(1)) == 2
    assert compiled.stats.cache_path is None
