import inspect

import pytest
from sklearn.base import BaseEstimator, clone

import spqr
from spqr.estimator import signature
from spqr.options import Count, Options, option


def test_one_declaration_gives_a_keyword_argument_and_its_documentation(monkeypatch):
    class More(Options):
        depth: Count = option(1, "how deep", only="adaptive", adaptive="auto")

    monkeypatch.setattr(signature, "GROUPS", (*signature.GROUPS, More))

    @signature.takes_options_of("adaptive")
    class Model(BaseEstimator):
        """Args: {arguments}"""

    parameter = inspect.signature(Model).parameters["depth"]
    assert (parameter.kind, parameter.default) == (parameter.KEYWORD_ONLY, "auto")
    assert "depth: how deep." in Model.__doc__
    assert clone(Model(depth=3)).depth == 3
    assert "depth" not in signature.arguments_of("spqr")


@pytest.mark.parametrize("estimator", [spqr.SPQR, spqr.AdaptiveSPQR])
def test_the_docstring_describes_every_argument(estimator):
    assert all(f"\n    {name}: " in estimator.__doc__ for name in estimator().get_params())


@pytest.mark.parametrize(("given", "passed"), [("pyro", "torch"), ("compiled", "compiled")])
def test_the_engine_reaches_training(monkeypatch, given, passed):
    def train(jobs, folds, **_):
        raise LookupError(jobs[0].options.engine)

    monkeypatch.setattr("spqr.adaptive.selection.train", train)
    with pytest.raises(LookupError, match=passed):
        spqr.SPQR(method="mle", engine=given).fit(*spqr.simulate(20, random_state=0))
