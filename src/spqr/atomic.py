"""Users' paths, and writing to one so that a crash or a full disk leaves the earlier file."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def user_path(path: str | os.PathLike[str]) -> Path:
    """With `~` expanded. `~draft` is a file here, on which `Path.expanduser` would raise."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only once it is complete and on disk."""
    target = user_path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned_drafts(target.parent)
        # Beside the target, because a rename is atomic only within one file system.
        with _draft_in(target.parent) as draft:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from error


@contextmanager
def _draft_in(folder: Path) -> Iterator[Path]:
    """A new file, under a lock that the system lifts when the process ends, however it does."""
    while True:
        draft = folder / f".{secrets.token_hex(8)}.partial"
        try:
            with draft.open("xb") as held:
                if not _lock(held):
                    held.close()  # Windows cannot rename an open file.
                # Another writer may have removed it before it was locked.
                if draft.exists():
                    yield draft
                    return
        finally:
            with suppress(OSError):
                draft.unlink()


def _remove_abandoned_drafts(folder: Path) -> None:
    """Those of writers that were killed."""
    for draft in folder.glob(f".{'[0-9a-f]' * 16}.partial"):
        with suppress(OSError), draft.open("r+b") as file:
            if _lock(file, wait=False):
                draft.unlink()


def _lock(file: BinaryIO, wait: bool = True) -> bool:
    """False if another has the lock, or if the system has no such locks."""
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        return True
    return False
