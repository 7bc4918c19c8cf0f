"""What every solver shares: the loop, its results, input checks and the simplex QP."""
