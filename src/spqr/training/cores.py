"""Recipes and their members side by side, on a given number of cores."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Result = TypeVar("Result")


class Cores:
    """`count` threads for the compiled kernel, which the members of all recipes share.

    Lightning is not safe in threads. So the recipes' Trainers take turns, and one gives way only
    while it waits for its members. That fills the cores that its own loop, or an odd number of
    members, would leave idle. Each member is on its own, so the result is the same for any count.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._members = ThreadPoolExecutor(count, "spqr-member")
        self._turn = threading.Lock()

    def run_recipes(self, fits: Sequence[Callable[[], Result]]) -> list[Result]:
        """Call each, once only. After an error or Ctrl-C, the others end at their next step."""
        if self.count == 1:
            return [fit() for fit in fits]

        def in_turn(fit: Callable[[], Result]) -> Result:
            with self._turn:
                return fit()

        with ThreadPoolExecutor(len(fits), "spqr-recipe") as recipes:
            try:
                results = []
                for future in [recipes.submit(in_turn, fit) for fit in fits]:
                    while not future.done():  # On Windows an endless wait is deaf to Ctrl-C.
                        wait([future], timeout=0.1)
                    results.append(future.result())
                return results
            finally:
                self._members.shutdown(cancel_futures=True)

    def run_members(self, run: Callable[[int], None], members: Iterable[int]) -> None:
        """From within one of `run_recipes`' fits."""
        if self.count == 1:
            list(map(run, members))
            return
        finished = self._members.map(run, members)
        self._turn.release()
        try:
            list(finished)
        finally:
            self._turn.acquire()
