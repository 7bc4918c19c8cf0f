"""A live progress bar fed from inside a compiled loop."""

import warnings
from typing import Any

import jax
from jax import Array

from nsjax.core.batches import batch_maximum


class Bar:
    """Made once when a solver is traced; draws a new tqdm bar on each run of the executable."""

    def __init__(self, total: int) -> None:
        try:
            with warnings.catch_warnings():
                # Without ipywidgets tqdm warns, and then draws a text bar that works well.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError(
                "progress=True needs the extra `progress`: pip install tqdm"
            ) from error
        self._open = lambda: tqdm(total=total, desc="nsjax", unit="step")
        self._bar: Any = None

    def update(self, num_steps: Array, value: Array, stationarity: Array) -> None:
        """Report a step. A batch reports once, with its largest numbers."""
        jax.debug.callback(self._draw, *map(batch_maximum, (num_steps, value, stationarity)))

    def close(self, num_steps: Array, value: Array, stationarity: Array) -> None:
        """Report the end of the run."""
        jax.debug.callback(self._finish, *map(batch_maximum, (num_steps, value, stationarity)))

    def _draw(self, num_steps: Any, value: Any, stationarity: Any) -> None:
        if self._bar is None:
            self._bar = self._open()
        postfix = f"value={float(value):.8g}, stationarity={float(stationarity):.1e}"
        self._bar.set_postfix_str(postfix, refresh=False)
        self._bar.update(int(num_steps) - self._bar.n)

    def _finish(self, num_steps: Any, value: Any, stationarity: Any) -> None:
        self._draw(num_steps, value, stationarity)
        self._bar.total = self._bar.n
        self._bar.close()
        self._bar = None
