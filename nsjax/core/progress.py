"""A live progress bar fed from inside a compiled loop. It is the library's only host callback."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_batching.custom_vmap
def _worst(values: tuple[Array, ...]) -> tuple[Array, ...]:
    """The identity, except that under `vmap` it gives the batch's maxima: one report a step."""
    return values


@_worst.def_vmap
def _worst_of_batch(_size: int, batched: Any, values: tuple[Array, ...]) -> tuple[Any, Any]:
    reduced = tuple(
        jnp.nanmax(value, axis=0) if is_batched else value
        for value, is_batched in zip(values, batched[0], strict=True)
    )
    return _worst(reduced), (False,) * len(values)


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
        """Report a step."""
        jax.debug.callback(self._draw, *_worst((num_steps, value, stationarity)))

    def close(self, num_steps: Array, value: Array, stationarity: Array) -> None:
        """Report the end of the run."""
        jax.debug.callback(self._finish, *_worst((num_steps, value, stationarity)))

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
