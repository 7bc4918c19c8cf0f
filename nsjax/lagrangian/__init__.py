"""The method of multipliers, with a multiplier on every kink. It needs only products."""
