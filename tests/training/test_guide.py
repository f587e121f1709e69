from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import spqr
from spqr.data.sample import Sample
from spqr.model.network import Architecture
from spqr.training.guide import Guide

RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=400), "shop": pd.Categorical(np.arange(400) % 20)})
MEAN = X["a"].to_numpy() + (np.arange(400) % 20 < 5)
Y = MEAN + 0.5 * RNG.normal(size=400)
TRAIN = [np.arange(300), np.arange(100, 400)]


def guide_of(y):
    sample = Sample.prepare(X, y, scaling="robust")
    return sample, Guide.fit(sample, TRAIN)


def test_no_prediction_has_seen_its_own_row_or_a_held_out_one():
    sample, before = guide_of(Y)
    y = Y.copy()
    y[300:], y[0] = RNG.permutation(y[300:]), y[0] + 0.5
    after = Guide.fit(replace(sample, y=y), TRAIN)
    assert after.predictions[0, 0] == pytest.approx(before.predictions[0, 0], abs=1e-6)
    y[0] = Y[0]
    after = Guide.fit(replace(sample, y=y), TRAIN)
    np.testing.assert_array_equal(after.predictions[0], before.predictions[0])
    assert not np.allclose(after.predictions[1], before.predictions[1], atol=0.01)


def test_censored_rows_do_not_flatten_it():
    sample, guide = guide_of(spqr.censored(np.minimum(Y, 0.2), Y < 0.2))
    slope = np.polyfit(MEAN, sample.target.spread * guide.predictions[0], 1)[0]
    assert slope == pytest.approx(1, abs=0.15)  # Taking the bound for the value gives a half.


@pytest.mark.parametrize("options", [{}, {"embedding": 2, "n_embedded": 1}, {"batchnorm": True}])
def test_folding_it_into_the_first_layer_changes_no_prediction(options):
    sample, guide = guide_of(Y)
    features = sample.features
    design = Architecture(n_features=21, lookups=features.lookups, members=2, **options)
    wide = spqr.SplineNetwork(**guide.widen(design).model_dump(), seed=0).double().eval()
    folded = spqr.SplineNetwork.from_weights(design, guide.fold(wide.state_dict()))
    compact = features.inputs(sample.codes)
    x = features.spread_out(compact)
    linear = guide.slopes @ x.T + guide.intercepts[:, None]
    np.testing.assert_allclose(linear[0, 300:], guide.predictions[0, 300:], atol=1e-5)
    with_guide = torch.tensor(np.stack([np.column_stack([x, own]) for own in linear]))
    torch.testing.assert_close(folded(torch.tensor(compact)).logits, wide(with_guide).logits)


@pytest.mark.parametrize("direction", [1, -1], ids=["true", "false"])
def test_it_keeps_a_constraint_and_folds_into_a_masked_layer(direction):
    sample = Sample.prepare(X, Y, scaling="robust", monotonic_cst={"a": direction})
    features, guide = sample.features, Guide.fit(sample, TRAIN)
    assert (np.sign(guide.slopes[:, 0]) == max(direction, 0)).all()
    assert np.abs(guide.slopes[:, -20:]).max(1).all()

    inputs = {"n_features": features.width, "directions": features.directions.tolist()}
    design = Architecture(**inputs, members=2, warp={})
    wide = spqr.SplineNetwork(**guide.widen(design).model_dump(), seed=0).double()
    folded = spqr.SplineNetwork.from_weights(design, guide.fold(wide._masked_state()))
    x = features.spread_out(features.inputs(sample.codes))
    linear = guide.slopes @ x.T + guide.intercepts[:, None]
    with_guide = torch.tensor(np.stack([np.column_stack([x, own]) for own in linear]))
    torch.testing.assert_close(folded(torch.tensor(x)).loc, wide(with_guide).loc)
