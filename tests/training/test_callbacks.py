import pytest
import torch

import spqr
from spqr.training import callbacks

X, Y = spqr.simulate(100, random_state=0)


@pytest.mark.parametrize(("free_seconds", "epochs"), [(1e9, [0, 1, 2, 3]), (1e-9, [0, 3])])
def test_checkpoints_keep_to_their_time_but_hold_the_last_epoch(
    free_seconds, epochs, tmp_path, monkeypatch
):
    saved, save = [], callbacks.AtomicCheckpointIO.save_checkpoint

    def record(io, checkpoint, path, **options):
        saved.extend([checkpoint["epoch"]] * path.endswith("last.ckpt"))
        save(io, checkpoint, path)

    monkeypatch.setattr(callbacks, "_FREE_SECONDS", free_seconds)
    monkeypatch.setattr(callbacks, "_SHARE_OF_TIME", 0)
    monkeypatch.setattr(callbacks.AtomicCheckpointIO, "save_checkpoint", record)
    model = spqr.SPQR(epochs=4, save_path=tmp_path, random_state=0, verbose=False).fit(X, Y)
    assert saved == epochs
    (best,) = tmp_path.glob("checkpoints/*/best.ckpt")
    kept = spqr.SPQRModule.load_from_checkpoint(best).best_network()
    torch.testing.assert_close(
        kept.layers[0].weight, model._fitted.network.layers[0].weight.float()
    )
