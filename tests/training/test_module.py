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


def loader(*columns):
    x, y = torch.tensor(X.to_numpy()).float(), torch.tensor(Y.to_numpy()).float()
    return DataLoader(TensorDataset(x, *(columns or [y])), batch_size=50)


def perceptron():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 8), nn.GELU(), nn.Linear(8, 7))


class OwnOptimizer(SPQRModule):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.5)


def test_clipping_and_averaging_work_around_any_optimiser():
    network, steps = perceptron(), []
    flat = nn.utils.parameters_to_vector
    watch = LambdaCallback(on_train_batch_end=lambda *_: steps.append(flat(network.parameters())))
    module = OwnOptimizer(network, max_grad_norm=0.01, averaging=0.3)
    fit(module, loader(), epochs=2, callbacks=[watch])
    steps = torch.stack(steps).detach()
    np.testing.assert_allclose(steps.diff(dim=0).norm(dim=1), 0.005, rtol=1e-3)
    decay = 0.7 ** torch.arange(6).flip(0)
    torch.testing.assert_close(flat(network.parameters()), decay @ steps / decay.sum())


def test_members_inside_another_module_train_as_one():
    network = nn.Sequential(nn.Linear(3, 8), nn.GELU(), SplineNetwork(8, members=3, seed=0))
    module = fit(SPQRModule(network, lr=0.05), loader(), loader())
    x, y = loader().dataset.tensors
    assert module.best.mean_loss == pytest.approx(-module(x).log_prob(y).mean().item(), abs=1e-5)
    assert module.best.mean_loss < 0


def test_weighted_batches_serve_every_member():
    x, y = loader().dataset.tensors
    rows = loader(y[:, None], weight := torch.arange(150.0))
    module = fit(SPQRModule(SplineNetwork(3, members=3, seed=0)), rows, rows, epochs=2)
    expected = -(module(x).log_prob(y) @ weight / weight.sum()).detach()
    np.testing.assert_allclose(module.best.loss, expected, atol=1e-5)


def test_a_target_outside_the_support_is_not_blamed_on_the_rate():
    with pytest.raises(InputError, match=r"y = 40, outside .* \[0, 1\]"):
        fit(SPQRModule(perceptron()), loader(torch.full((150,), 40.0)))


@pytest.mark.parametrize("kind", ["ard", "gsm", "half_t"])
@pytest.mark.parametrize("frozen", ["0.weight", "2.bias"])
def test_a_prior_leaves_what_is_frozen_alone(kind, frozen):
    network = perceptron()
    before = network.get_parameter(frozen).requires_grad_(False).clone()
    module = fit(SPQRModule(network, Prior(kind=kind), lr=0.05, n_rows=150), loader(), epochs=3)
    assert torch.equal(module.best_network().get_parameter(frozen), before)


def test_a_released_checkpoint_keeps_the_scales_that_it_gave_a_frozen_layer():
    old = fit(SPQRModule(perceptron(), Prior(), lr=0.05, n_rows=150), loader(), epochs=3)
    state = old.state_dict()
    for each in state._metadata.values():
        each["version"] = 1
    network = perceptron()
    network[0].requires_grad_(False)
    (new := SPQRModule(network, Prior())).load_state_dict(state)
    torch.testing.assert_close(medians(new), medians(old))


@pytest.mark.parametrize("variational", [False, True])
@pytest.mark.parametrize("kind", ["half_t", "horseshoe"])
@pytest.mark.parametrize("is_ours", [False, True])
def test_a_prior_starts_from_the_function_that_a_trained_network_is(is_ours, kind, variational):
    network = SplineNetwork(3, warp={"end_logits": (-2,)}, seed=0) if is_ours else perceptron()
    before = medians(fit(SPQRModule(network, lr=0.05), loader(), epochs=2))
    wrapped = SPQRModule(network, Prior(kind=kind), variational=variational)
    torch.testing.assert_close(medians(wrapped), before)


def test_a_trainer_tests_and_predicts():
    data = SPQRDataModule(X, 10 * Y, y_range=(0, 10), members=2)
    module = fit(SPQRModule(SplineNetwork(3, members=2, seed=0)), data, epochs=2)
    trainer = Trainer(logger=False, enable_progress_bar=False)
    x, y = data.transform(X), torch.tensor(Y.to_numpy()).float()
    logs = module(x).log_prob(y).detach().numpy()

    (held_out,) = trainer.test(module, data, verbose=False)
    own = [member[rows].mean() for member, rows in zip(logs, data.valid_rows, strict=True)]
    assert held_out["test/nll"] == pytest.approx(np.log(10) - np.mean(own), abs=1e-5)
    (plain,) = trainer.test(module, DataLoader(TensorDataset(x, y), 64), verbose=False)
    lower, upper = module(x).icdf(torch.tensor([0.05, 0.95]).view(2, 1, 1))
    assert plain["test/nll"] == pytest.approx(-logs.mean(), abs=1e-5)
    assert plain["test/coverage"] == pytest.approx(((lower <= y) & (y <= upper)).float().mean())

    for rows in data, DataLoader(x, 64), DataLoader(TensorDataset(x, y), 64):
        found = torch.cat([each.icdf(0.5) for each in trainer.predict(module, rows)], dim=1)
        torch.testing.assert_close(found, module(x).icdf(0.5))
