import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from spqr import InputError, Prior, SplineNetwork, SPQRDataModule, SPQRModule, simulate

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

X, Y = simulate(150, random_state=0)
# With batches of 32, these leave 5, 4 and 3 steps an epoch.
FOLDS = [np.arange(0, 15), np.arange(15, 55), np.arange(55, 120)]


def fit(module, *data, epochs=12, callbacks=(), **options):
    checkpointing = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=checkpointing,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    ).fit(module, *data)
    return module


def fit_folds(network, folds, **options):
    data = SPQRDataModule(X, Y, folds=folds, batch_size=32)
    return fit(SPQRModule(network, lr=0.05, patience=3, **options), data)


def member(network, index):
    alone = SplineNetwork(**network.architecture.with_members(1).model_dump())
    alone.load_state_dict({k: v[index : index + 1] for k, v in network.state_dict().items()})
    return alone


@pytest.mark.parametrize(
    ("architecture", "options"),
    [
        ({}, {}),
        ({}, {"prior": Prior(kind="gsm")}),
        ({"dropout": (0.2, 0.2), "batchnorm": True, "hidden": (6, 6)}, {}),
        ({"warp": {}, "embedding": 2}, {"averaging": 0.1, "max_grad_norm": 0.3}),
    ],
)
def test_a_fold_in_a_stack_equals_that_fold_alone(architecture, options):
    network = SplineNetwork(3, members=3, seed=0, **architecture)
    starts = [member(network, index) for index in range(3)]
    stack = fit_folds(network, FOLDS, **options)
    x = torch.tensor(X.to_numpy(), dtype=torch.float32)
    for index, start in enumerate(starts):
        alone = fit_folds(start, [FOLDS[index]], **options)
        assert alone.best.epoch[0] == stack.best.epoch[index]
        assert alone.best.loss.item() == pytest.approx(stack.best.loss[index].item(), abs=1e-4)
        medians = [module.best_network()(x).icdf(0.5) for module in (alone, stack)]
        np.testing.assert_allclose(medians[0][0], medians[1][index], atol=1e-4)


def test_a_diverging_fold_does_not_harm_the_others():
    healthy, broken = (SplineNetwork(3, members=3, seed=0) for _ in range(2))
    broken.layers[0].weight.data[1] = np.nan
    healthy, broken = (fit_folds(n, FOLDS, max_grad_norm=0.3) for n in (healthy, broken))
    assert broken.best.diverged.tolist() == [False, True, False]
    assert np.array_equal(broken.best.loss[[0, 2]], healthy.best.loss[[0, 2]])


def test_an_epoch_shows_each_member_each_of_its_rows_once():
    data = SPQRDataModule(X, Y, folds=FOLDS, batch_size=32, normalize=False)
    batches = list(data.train_dataloader())
    for index, fold in enumerate(FOLDS):
        seen = [batch.y[index][batch.weight[index] > 0] for batch in batches]
        assert max(map(len, seen)) <= 32
        np.testing.assert_allclose(np.sort(np.concatenate(seen)), np.sort(Y.drop(fold)), rtol=1e-6)


def test_lightnings_callbacks_stop_and_save_the_best_epoch(tmp_path):
    data, checkpoint = SPQRDataModule(X, Y), ModelCheckpoint(tmp_path, monitor="valid/best_nll")
    module = SPQRModule(SplineNetwork(3, seed=0), Prior(), lr=0.2, patience=4)
    fit(
        module,
        data,
        epochs=200,
        callbacks=[EarlyStopping("valid/best_nll", patience=4), checkpoint],
    )
    losses = np.array(module.best.history)[:, 1, 0]
    assert len(losses) == losses.argmin() + 5

    rows = data.valid_rows[0]
    z = torch.tensor(((Y - Y.min()) / np.ptp(Y)).to_numpy()[rows])
    for restored in (module, SPQRModule.load_from_checkpoint(checkpoint.best_model_path)):
        nll = -restored(data.transform(X.iloc[rows])).log_prob(z).mean().item() + np.log(np.ptp(Y))
        assert nll == pytest.approx(losses.min(), abs=1e-5)


def test_the_map_loss_spreads_the_prior_over_the_training_rows():
    x, y = torch.tensor(X.to_numpy()).float(), torch.tensor(Y.to_numpy()).float()
    network = SplineNetwork(3, seed=0)
    nll = -network(x).log_prob(y).mean().item()
    # Every variance starts at one: six of them, each adding its rate.
    prior = sum(p.square().sum().item() for p in network.parameters()) / 2 + 5e-3 + 1e-4
    module = fit(
        SPQRModule(network, Prior(), lr=0.0, n_rows=600),
        DataLoader(TensorDataset(x, y), 150),
        epochs=1,
    )
    assert module.training_step((x, y)).item() == pytest.approx(nll + prior / 600, abs=1e-6)


@pytest.mark.parametrize("prior", [None, Prior()])
def test_own_network_and_own_loaders(prior):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 7))
    x, y = torch.tensor(X.to_numpy()).float(), torch.tensor(Y.to_numpy()).float()
    loader = DataLoader(TensorDataset(x, y), batch_size=50)
    module = fit(SPQRModule(network, prior, lr=0.05, n_rows=150), loader, loader, epochs=30).eval()
    assert module(x).log_prob(y).mean() > 0.4  # the flat density scores 0, the truth about 0.7
    torch.testing.assert_close(module.best_network()(x), module(x).logits)


def test_a_mismatch_of_members_is_refused():
    with pytest.raises(InputError, match="split for 3 members"):
        fit(SPQRModule(SplineNetwork(3)), SPQRDataModule(X, Y, folds=FOLDS))


def medians(module):
    return module(torch.eye(3)).icdf(0.5)


@pytest.mark.parametrize("limit", [{"max_steps": 3}, {"check_val_every_n_epoch": 5}])
@pytest.mark.parametrize("averaging", [0, 1])
def test_training_that_was_never_validated_is_kept(limit, averaging):
    data = SPQRDataModule(X, Y, batch_size=16)
    module = SPQRModule(SplineNetwork(3, seed=0), Prior(), averaging=averaging)
    before, latest = medians(module), []
    watch = LambdaCallback(on_train_batch_end=lambda *_: latest.append(medians(module)))
    fit(module, data, epochs=2, callbacks=[watch], **limit)
    assert (medians(module) != before).all()
    torch.testing.assert_close(medians(module), latest[-1])
    torch.testing.assert_close(module.best_network()(torch.eye(3)).icdf(0.5), latest[-1])


def test_a_second_fit_learns_its_own_data():
    module = SPQRModule(SplineNetwork(3, seed=0), lr=0.2, patience=1)
    fit(module, SPQRDataModule(X, Y / 4, y_range=(0, 1)), epochs=30)
    assert not module.best.running.any()
    assert (medians(module) < 0.3).all()
    module.best.patience = 10
    fit(module, SPQRDataModule(X, 0.5 + Y / 2, y_range=(0, 1)), epochs=30)
    assert (medians(module) > 0.5).all()


def test_batch_norm_trains_in_mixed_precision():
    modules = [SPQRModule(SplineNetwork(3, batchnorm=True, seed=0)) for _ in range(2)]
    for module, precision in zip(modules, ["32-true", "bf16-mixed"], strict=True):
        fit(module, SPQRDataModule(X, Y), epochs=3, precision=precision)
    # bfloat16 has 8 bits.
    np.testing.assert_allclose(*(module.best.history for module in modules), atol=4 * 2**-8)


def test_a_network_without_lookups_gets_every_indicator():
    shops = X.assign(shop=[f"s{row % 30:02}" for row in range(150)])
    data = SPQRDataModule(shops, Y, valid_fraction=0, batch_size=150)
    expected = np.column_stack([(X - X.min()) / np.ptp(X, axis=0), np.tile(np.eye(30), (5, 1))])
    np.testing.assert_allclose(data.transform(shops), expected, atol=1e-7)
    (batch,) = data.train_dataloader()
    np.testing.assert_allclose(batch.x[batch.y.argsort()], expected[Y.argsort()], atol=1e-7)
