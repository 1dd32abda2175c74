"""What a user sees while waiting. Long jobs run as short compiled calls, with a bar between them."""

import contextlib
import sys
import threading
import time
from collections.abc import Generator

from tqdm import tqdm

_PATIENCE = 1.5
"""Seconds."""


def is_watched() -> bool:
    """Whether messages go to a terminal or a notebook, and not to a file."""
    stream = sys.stderr
    return getattr(stream, "isatty", bool)() or type(stream).__module__.startswith("ipykernel.")


def progress_bar(
    wanted: bool | None, title: str, unit: str, total: int | None = None, initial: int = 0
) -> tqdm:
    """By default the bar appears on a terminal or in a notebook, after a few seconds."""
    if isinstance(wanted, str):
        raise ValueError(f"progress must be True, False or None, not {wanted!r}")
    return tqdm(
        desc=title,
        unit=f" {unit}",
        total=total,
        initial=initial,
        disable=not (is_watched() if wanted is None else wanted),
        delay=0 if wanted else 3,
        leave=False,
    )


class Pace:
    """How much work to ask of the next call, so that it takes about half a second.

    Processes that work together must all ask for the same, so they take a `fixed` amount.
    """

    def __init__(self, amount: int, fixed: bool = False) -> None:
        self._fixed = fixed
        self._amount, self._start, self._calls = amount, 0.0, 0

    def __enter__(self) -> int:
        self._start = time.perf_counter()
        return self._amount

    def __exit__(self, *error: object) -> None:
        self._calls += 1
        if self._calls > 1 and not self._fixed:  # the first call compiles
            self._amount = max(
                1, min(int(0.5 * self._amount / (time.perf_counter() - self._start)), 10**6)
            )


@contextlib.contextmanager
def notice(text: str) -> Generator[None]:
    """If a user is watching, show the text if the block proves long, and erase it afterwards."""
    stream = sys.stderr
    if not is_watched():
        yield
        return
    shown = threading.Event()

    def show() -> None:
        print(f"\r{text}", end="", file=stream, flush=True)
        shown.set()

    timer = threading.Timer(_PATIENCE, show)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if shown.is_set():
            print("\r" + " " * len(text), end="\r", file=stream, flush=True)
