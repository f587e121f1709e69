"""Reading a saved estimator."""

import os

from spqr.errors import InputError
from spqr.estimator.adaptive import AdaptiveSPQR
from spqr.estimator.paper import SPQR
from spqr.fitted.file import read_model

ESTIMATORS: dict[str, type[SPQR]] = {kind._name: kind for kind in (SPQR, AdaptiveSPQR)}


def load(path: str | os.PathLike[str]) -> SPQR:
    """The estimator that `save` wrote to `path`. Loading runs no code from the file."""
    contents = read_model(path)
    try:
        estimator = ESTIMATORS[contents.estimator](**contents.params)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} was written by a newer spqr ({error}). Upgrade spqr.") from None
    return estimator._adopt(
        contents.model, contents.summary, contents.calibration, contents.table_format
    )
