import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import spqr
from spqr.silence import silenced


def test_only_what_is_named_is_ignored_and_only_meanwhile():
    def warn():
        warnings.warn("the same line", spqr.DataWarning, stacklevel=1)

    with warnings.catch_warnings(record=True, action="default") as caught:
        with silenced(spqr.DataWarning), silenced(message="Folds"), silenced(module="other"):
            warn()
            warnings.warn("Folds diverged", stacklevel=1)
            warnings.warn("something else", stacklevel=1)
        warn()
    assert [str(each.message) for each in caught] == ["something else", "the same line"]


@pytest.mark.parametrize("theirs", [silenced, warnings.catch_warnings])
def test_overlapping_threads_leave_the_filters_as_they_were(theirs):
    before = list(warnings.filters)
    with ThreadPoolExecutor(1) as other:
        context = theirs()
        with silenced():
            other.submit(context.__enter__).result()
        other.submit(context.__exit__, None, None, None).result()
    assert warnings.filters == before


def test_another_thread_still_gets_its_warnings():
    with pytest.warns(UserWarning, match="heard"), silenced(), ThreadPoolExecutor(1) as other:
        other.submit(warnings.warn, "heard").result()


def test_fits_and_exports_in_threads_leave_the_filters_as_they_were(tmp_path):
    X, y = spqr.simulate(60, random_state=0)
    X["shop"] = np.resize(["north", "south"], 60)

    def fit_and_export(epochs):
        model = spqr.SPQR(epochs=epochs, hidden=(4,), verbose=False).fit(X, y)
        model.to_onnx(tmp_path / f"{epochs}.onnx")

    fit_and_export(1)  # Some libraries add a filter of their own when they are imported.
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit_and_export, [2, 6, 3, 4]))
    assert warnings.filters == before
