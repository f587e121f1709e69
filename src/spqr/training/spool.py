"""Encoded rows on disk, which come back a window at a time, shuffled anew in every epoch.

Rows are shuffled within each piece as they are written, and read in slabs of a few hundred. An
epoch of K windows deals every K consecutive slabs, one to each window. So a window is a sample from
all along the file, stratified by position: however the table is sorted, each looks like the whole.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from multiprocessing import reduction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spqr.errors import SPQRError

_WINDOW_VALUES, _LEAST_WINDOW_ROWS = 2**22, 2**15
_SLABS_IN_A_WINDOW = 1024


class Spool:
    """Rows of float32, dealt to the ranks in turn. Each rank has a file, and reads no other.

    The files have no name, so nothing is left of them however the process ends.

    Args:
        shape: of all rows together.
        ranks: those that this process runs or starts, of `world_size`.
        folder: whose disk is used; by default that of temporary files.
    """

    def __init__(
        self, shape: tuple[int, int], ranks: Sequence[int], world_size: int, folder: Path | None
    ) -> None:
        (self._n_rows, self._width), self._world_size = shape, world_size
        self._ranks, self._folder = ranks, folder or Path(tempfile.gettempdir())
        window = max(_WINDOW_VALUES // self._width, _LEAST_WINDOW_ROWS)
        self.n_windows = -(-self._n_rows // (window * world_size))
        self._slab = max(1, window // _SLABS_IN_A_WINDOW)
        self._files: dict[int, BinaryIO] = {}

    def write(self, pieces: Iterable[np.ndarray], seed: int) -> None:
        rng, written = np.random.default_rng(seed), 0
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for rank in self._ranks:
                self._files[rank] = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            for piece in pieces:
                order = rng.permutation(len(piece))
                for rank, file in self._files.items():
                    own = order[(rank - written) % self._world_size :: self._world_size]
                    file.write(piece[own].tobytes())
                    file.flush()
                written += len(piece)
        except OSError as error:
            size = 4 * self._width * self._n_rows * len(self._ranks) / self._world_size
            raise SPQRError(
                f"Cannot keep the table's encoded rows in {self._folder}: {error.strerror}. They "
                f"take {size / 1e9:.2g} GB. Make room, or choose another folder with out=DIR."
            ) from None

    def windows(self, rank: int, seed: Sequence[int]) -> Iterator[np.ndarray]:
        """Each of a rank's rows once, in `n_windows` arrays of nearly equal length."""
        file, n_rows = self._files[rank], len(range(rank, self._n_rows, self._world_size))
        n_strata = -(-n_rows // (self._slab * self.n_windows))
        starts = self._slab * np.arange(n_strata * self.n_windows).reshape(n_strata, -1)
        for own in np.random.default_rng([*seed, rank]).permuted(starts, axis=1).T:
            own = own[own < n_rows]
            lengths = np.minimum(self._slab, n_rows - own)
            window = np.empty((lengths.sum(), self._width), np.float32)
            for start, slab in zip(own, np.split(window, lengths.cumsum()[:-1]), strict=True):
                file.seek(4 * self._width * start)
                if file.readinto(slab) != slab.nbytes:  # type: ignore[attr-defined]
                    raise SPQRError(f"The disk of {self._folder} has lost some encoded rows.")
            yield window

    def close(self) -> None:
        for file in self._files.values():
            with suppress(OSError):  # A full disk has been reported already.
                file.close()

    def __getstate__(self) -> dict[str, Any]:
        """A spawned rank inherits the open files."""
        handles = {rank: reduction.DupFd(file.fileno()) for rank, file in self._files.items()}
        return vars(self) | {"_files": handles}

    def __setstate__(self, state: dict[str, Any]) -> None:
        files = {rank: open(fd.detach(), "rb") for rank, fd in state["_files"].items()}  # noqa: PTH123, SIM115
        vars(self).update(state, _files=files)
