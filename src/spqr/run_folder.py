"""Where a fit keeps its checkpoints and TensorBoard events, and how it finds them again."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from spqr.atomic import user_path
from spqr.hardware import is_rank_zero

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


@dataclass(frozen=True)
class RunFolder:
    """One fit's part of a `save_path`.

    It is named after a hash of the data and the settings, and the seed. So a fit can only ever
    resume itself, and cannot damage the checkpoints of another. Files named `last*` hold the
    state to resume from, and exist only while the fit is unfinished.
    """

    root: Path
    digest: str
    seed: int

    @classmethod
    def open(cls, root: str | os.PathLike[str], digest: str, seed: int, any_seed: bool) -> Self:
        """With `any_seed`, an unfinished fit's seed replaces `seed`."""
        root = user_path(root).absolute()
        if any_seed and (last := next(root.glob(f"checkpoints/{digest}-seed*/last*"), None)):
            seed = int(last.parent.name.rpartition("seed")[2])
        folder = cls(root, digest, seed)
        if is_rank_zero():
            folder._prepare()
        return folder

    @property
    def checkpoints(self) -> Path:
        return self.root / "checkpoints" / f"{self.digest}-seed{self.seed}"

    @property
    def tensorboard(self) -> Path:
        return self.root / "tensorboard" / self.checkpoints.name

    @contextmanager
    def writer(self) -> Iterator["SummaryWriter"]:
        from torch.utils.tensorboard import SummaryWriter

        with SummaryWriter(str(self.tensorboard)) as writer:
            yield writer

    def finish(self, settings: Mapping[str, Any], results: Mapping[str, float]) -> None:
        """Give TensorBoard's HParams tab its row, and drop the state to resume from."""
        plain = {k: v if isinstance(v, int | float) else str(v) for k, v in settings.items()}
        with self.writer() as writer:
            writer.add_hparams(plain, {f"final/{k}": v for k, v in results.items()}, run_name=".")
        for file in self.checkpoints.glob("last*"):
            file.unlink()

    def _prepare(self) -> None:
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        # An unwritable folder should fail now, not after the fit.
        tempfile.TemporaryFile(dir=self.root).close()
        for draft in self.checkpoints.glob(".*.partial"):
            draft.unlink()
        if not any(self.checkpoints.glob("last*")):
            # Events of this very fit, which is about to log them again.
            shutil.rmtree(self.tensorboard, ignore_errors=True)
