import numba
import pytest

from spqr.compiled import jit


@pytest.mark.parametrize("verbose", [True, False])
def test_compiling_is_announced_once_and_only_when_it_happens(verbose, capsys):
    first, second = numba.njit(lambda: 1), numba.njit(lambda: 2)
    for expected in (int(verbose), 0):
        with jit.announce_compiling(verbose):
            assert first() + second() == 3
        assert capsys.readouterr().err.count("Compiling") == expected
