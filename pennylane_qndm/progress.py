"""A progress bar that appears only after a few seconds, and only in a terminal or a notebook."""

from __future__ import annotations

import sys
import threading
from typing import Any

PATIENCE_SECONDS = 3.0


class Progress:
    """A context manager for the bar. It shows nothing unless ``wanted`` and visible to someone."""

    def __init__(self, title: str = "", unit: str = "", wanted: bool = False) -> None:
        self.visible = wanted and ("ipykernel" in sys.modules or sys.stderr.isatty())
        self._settings = {"desc": title, "unit": f" {unit}", "leave": False, "miniters": 0}
        self._bar: Any = None
        self._done_units = self._batch_units = 0.0
        self._closed = threading.Event()

    def __enter__(self) -> Progress:
        if self.visible:
            from tqdm.auto import tqdm  # in a notebook its import may warn, so it waits till now

            self._bar = tqdm(total=1, delay=PATIENCE_SECONDS, smoothing=0, **self._settings)
            self._ticker = threading.Thread(target=self._tick, daemon=True)
            self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._closed.set()
            self._ticker.join()
            self._bar.close()

    def _tick(self) -> None:
        """Keeps the clock running while a job waits in a queue."""
        while not self._closed.wait(0.5):
            self._bar.update(0)

    def start(self, units: int) -> None:
        """Begin a further batch of ``units`` of work."""
        self._batch_units = units
        if self._bar is not None:
            self._bar.total = round(self._done_units) + units

    def advance(self, share: float) -> None:
        """Advance the bar by a fraction of the current batch."""
        self._done_units += share * self._batch_units
        if self._bar is not None:
            self._bar.update(min(round(self._done_units), self._bar.total) - self._bar.n)
