"""Reading a saved estimator."""

import os
from typing import Any

from sklearn.base import clone

from spqr.errors import InputError
from spqr.estimator.adaptive import AdaptiveSPQR
from spqr.estimator.forecaster import Forecaster
from spqr.estimator.joint import JointSPQR
from spqr.estimator.paper import SPQR
from spqr.fitted.storage.file import ModelFile, read_model
from spqr.own_parts import OwnParts

ESTIMATORS: dict[str, type[SPQR]] = {kind._name: kind for kind in (SPQR, AdaptiveSPQR)}


def load(path: str | os.PathLike[str], *, backbone: Any = None) -> Any:
    """The estimator that `save` wrote to `path`. Loading runs no code from the file.

    Args:
        backbone: for a model that has one, made as for the fit. The file gives it its weights.
    """
    contents = read_model(path, OwnParts(backbone=backbone).backbone)
    models = [contents] if isinstance(contents, ModelFile) else contents.links
    if backbone is not None and not any(each.model.network._backbones for each in models):
        raise InputError(f"The model in {path} has no backbone of your own. Leave it out.")
    if isinstance(contents, ModelFile):
        model = _restore(contents, path)
        return Forecaster._restored(model, contents.forecaster) if contents.forecaster else model
    links = [_restore(link, path) for link in contents.links]
    alike = all(link.get_params() == links[0].get_params() for link in links)
    joint = JointSPQR(clone(links[0] if alike else links))
    return joint._adopt(links, contents.scales, contents.table_format)


def _restore(contents: ModelFile, path: str | os.PathLike[str]) -> SPQR:
    try:
        estimator = ESTIMATORS[contents.estimator](**contents.params)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} was written by a newer spqr ({error}). Upgrade spqr.") from None
    estimator._not_in_its_file = contents.summary.own_parts
    return estimator._adopt(contents.model, contents.summary, contents.table_format)
