import numba.core.caching
import numpy as np
import pytest

from spqr.compiled import jit


def test_it_compiles_where_no_cache_can_be_written(monkeypatch):
    def unwritable(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", unwritable)
    compiled = jit.entry_point(lambda values: values[0] + 1)
    assert compiled(np.ones(1)) == 2
    assert compiled.stats.cache_path is None


@pytest.mark.parametrize("verbose", [True, False])
def test_compiling_is_announced_once_and_only_when_it_happens(verbose, capsys):
    first, second = numba.njit(lambda: 1), numba.njit(lambda: 2)
    for expected in (int(verbose), 0):
        with jit.announce_compiling(verbose):
            assert first() + second() == 3
        assert capsys.readouterr().err.count("Compiling") == expected
