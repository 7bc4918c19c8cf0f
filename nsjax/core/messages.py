"""The message of one solution: that of its status, fitted to what is known of the case."""

from typing import Any

import jax
import numpy as np

from nsjax.core.precision import usual_tol
from nsjax.core.status import Cause, Status

# A message names this many of the rows that conflict.
_NAMED_ROWS = 6

_BY_CAUSE = {
    Cause.JUMP: (
        "Some variable enters the objective or a violated constraint only through a jump, such as "
        "a comparison or a rounding, so no derivative can move it. Replace the jump by a ramp, as "
        "with jnp.clip or jax.nn.sigmoid, or try values of that variable one by one."
    ),
    Cause.CONCAVE_WEIGHT: (
        "A weight or a table makes a kink concave, and this method needs it convex. "
        "Check the signs, or leave out `method`."
    ),
    Cause.DESCENDING_KNOTS: (
        "The knots of jnp.interp do not increase, so its values mean nothing. Sort the table."
    ),
    Cause.PLATEAU: (
        "The search stopped on a plateau: the objective, or a violated constraint, is flat around "
        "the returned point, so nothing shows the way on. Start elsewhere, narrow the bounds, or "
        "write the function so that it has a slope."
    ),
    Cause.FAILED_CHECK: (
        "The method's own test passed, but your functions do not confirm it. Check "
        'info["violation"], rescale the data, or try another method.'
    ),
    Cause.LOWER_NEARBY: (
        "The method's own test passed, but a lower feasible point was found nearby, and is "
        "returned. Start again from it, or leave out `method`."
    ),
    Cause.PARALLEL_COLUMNS: (
        "Some variables have nearly the same effect, as a date and an intercept do, and this "
        "precision cannot tell them apart. Centre the data, or use float64."
    ),
    Cause.MINUS_INFINITY: (
        "The objective is minus infinity at or near the returned point. It may have a pole, or an "
        "argument of a logarithm may have rounded to zero. Exclude that part with bounds."
    ),
}


def message_for(status: Status, dtype: np.dtype, info: dict[str, Any]) -> str:
    """What happened, and what to try."""
    if cause := int(info.get("reason", Cause.NONE)):
        return _BY_CAUSE[Cause(cause)]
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
