"""The nearest root or extremum in a chosen direction, after Śmietański (2008)."""

from nsjax.univariate.nearest.solve import nearest_extremum, nearest_root

__all__ = ["nearest_extremum", "nearest_root"]
