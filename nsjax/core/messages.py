"""The message of one solution: that of its status, fitted to what is known of the case."""

from typing import Any

import jax
import numpy as np

from nsjax.core.precision import usual_tol
from nsjax.core.status import Status

# A message names this many of the rows that conflict.
_NAMED_ROWS = 6


def message_for(status: Status, dtype: np.dtype, info: dict[str, Any]) -> str:
    """What happened, and what to try."""
    if status == Status.ROUNDING and dtype == np.float64:
        return status.message.replace(
            "use float64, or a larger tol", "rescale the data, or raise tol"
        )
    if status == Status.SUCCESS and info.get("tol", 0) > dtype.type(usual_tol(np.finfo(dtype).eps)):
        return f"The stationarity test passed at a tolerance of {float(info['tol']):.0e}."
    if status == Status.INFEASIBLE and (rows := _marked(info.get("conflict", {}))):
        more = f" and {len(rows) - _NAMED_ROWS} more" * (len(rows) > _NAMED_ROWS)
        return (
            f"No feasible point was found. These conflict: {', '.join(rows[:_NAMED_ROWS])}{more}. "
            'Relax one of them. info["conflict"] marks them all, with the bounds under "lower" '
            'and "upper".'
        )
    return status.message


def _marked(conflict: dict[str, Any]) -> list[str]:
    return [
        f"{kind}{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for kind, masks in conflict.items()
        for path, mask in jax.tree.leaves_with_path(masks)
        for index in np.argwhere(np.asarray(mask))
    ]
