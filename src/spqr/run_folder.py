"""Where a fit keeps its checkpoints and TensorBoard events, and how it finds them again."""

import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import filelock

from spqr.atomic import atomic_write, user_path
from spqr.errors import InputError
from spqr.hardware import is_rank_zero

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


@contextmanager
def locked(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. The thread that holds it may enter again.

    The lock is the operating system's, so a run that is killed leaves none behind. Where the file
    system has no locks, no run is kept out. A folder that was made here and stays empty is removed.
    """
    if not is_rank_zero():
        yield
        return
    root = user_path(folder).resolve()
    made = [path for path in (root, *root.parents) if not path.exists()]
    root.mkdir(parents=True, exist_ok=True)
    file = root / ".spqr.lock"
    with ExitStack() as stack:
        try:
            if _has_locks(root):
                stack.enter_context(filelock.FileLock(file, timeout=0, is_singleton=True))
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it to end, or choose another "
                "folder (save_path in Python, out on the command line)."
            ) from None
        try:
            yield
        finally:
            with suppress(OSError):
                if made and set(root.iterdir()) <= {file}:
                    file.unlink(missing_ok=True)
                    for path in made:
                        path.rmdir()


def _has_locks(folder: Path) -> bool:
    """Without them filelock raises, or leaves a marker that no other node can tell is stale."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def short_hash(identity: str) -> str:
    return hashlib.sha256(identity.encode()).hexdigest()[:10]


def has_unfinished_release(root: Path) -> bool:
    """Whether spqr 0.1.0, which wrote no `identity.json`, left a fit here to resume."""
    unfinished = root.glob("checkpoints/*/last*")
    return any(not last.with_name("identity.json").exists() for last in unfinished)


@dataclass(frozen=True)
class RunFolder:
    """One recipe's part of a `save_path`.

    It is named after a hash of the fit's identity, which `identity.json` spells out, and the seed.
    So a fit can only ever resume itself, and cannot damage the checkpoints of another. Files named
    `last*` hold the state to resume from, and exist only while the fit is unfinished.
    """

    root: Path
    digest: str
    seed: int

    @classmethod
    def open(
        cls,
        root: str | os.PathLike[str],
        identities: Sequence[Mapping[str, Any]],
        seed: int,
        *,
        any_seed: bool,
        former_digest: str,
    ) -> list[Self]:
        """A folder for each of a fit's recipes: those it left unfinished, or else fresh ones.

        Args:
            any_seed: an unfinished fit's seed replaces `seed`.
            former_digest: the hash that an earlier release gave the same fit.
        """
        root = user_path(root).absolute()
        texts = [json.dumps(identity, indent=2, sort_keys=True) for identity in identities]
        digests = [short_hash(text) for text in texts]
        unfinished = [
            cls(root, name[1], int(name[2]))
            for path in sorted({last.parent for last in root.glob("checkpoints/*/last*")})
            if (name := re.fullmatch(r"(\w+)-seed(\d+)", path.name))
        ]
        own = [
            folder
            for folder in unfinished
            if folder.digest in (*digests, former_digest) and (any_seed or folder.seed == seed)
        ]
        if own and own[0].digest == former_digest:
            digests[0] = former_digest
        folders = [cls(root, digest, own[0].seed if own else seed) for digest in digests]
        if is_rank_zero():
            for folder, text in zip(folders, texts, strict=True):
                folder._prepare(text)
            if unfinished and not own:
                unfinished[0]._warn_of_fresh_start(identities[0])
        return folders

    @property
    def checkpoints(self) -> Path:
        return self.root / "checkpoints" / f"{self.digest}-seed{self.seed}"

    @property
    def tensorboard(self) -> Path:
        return self.root / "tensorboard" / self.checkpoints.name

    def writer(self) -> "SummaryWriter":
        from torch.utils.tensorboard import SummaryWriter

        return SummaryWriter(str(self.tensorboard))

    def log_outcome(self, settings: Mapping[str, Any], results: Mapping[str, float]) -> None:
        """Give TensorBoard's HParams tab a row."""
        from torch.utils.tensorboard.summary import hparams

        plain = {k: v if isinstance(v, int | float) else str(v) for k, v in settings.items()}
        # Without the first part, which would fix every run's columns to those of one of them.
        _, *session = hparams(plain, {})
        with self.writer() as writer:
            for part in session:
                writer.file_writer.add_summary(part)
            for name, value in results.items():
                writer.add_scalar(f"final/{name}", value)

    def finish(self) -> None:
        """Drop the state to resume from."""
        for file in self.checkpoints.glob("last*"):
            file.unlink()

    def _prepare(self, identity: str) -> None:
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        # An unwritable folder should fail now, not after the fit.
        tempfile.TemporaryFile(dir=self.root).close()
        for draft in self.checkpoints.glob(".*.partial"):
            draft.unlink()
        with atomic_write(self.checkpoints / "identity.json") as file:
            file.write(identity.encode())
        if not any(self.checkpoints.glob("last*")):
            # Events of this very fit, which is about to log them again.
            shutil.rmtree(self.tensorboard, ignore_errors=True)

    def _warn_of_fresh_start(self, identity: Mapping[str, Any]) -> None:
        try:
            stored = json.loads((self.checkpoints / "identity.json").read_bytes())
            reason = f"it differs in {', '.join(_differences(stored, identity)) or 'the seed'}"
        except (OSError, ValueError):
            reason = "it has other data or settings, or the defaults of an earlier spqr"
        warnings.warn(
            f"The unfinished fit in {self.checkpoints} cannot be resumed, since {reason}. It is "
            "kept, and this fit starts afresh.",
            stacklevel=6,
        )


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> Iterator[str]:
    for name in sorted({*first, *second}):
        one, other = first.get(name), second.get(name)
        if isinstance(one, Mapping) and isinstance(other, Mapping):
            yield from (f"{name}.{inner}" for inner in _differences(one, other))
        elif one != other:
            yield name
