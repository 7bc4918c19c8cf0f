"""The rule tables for one-sided derivatives.

A program is run on pairs of a value and its one-sided derivative along one direction. Each kink
takes the branch that the direction enters, and each value is wired so that JAX's own
differentiation follows that branch. The tangents then give `jvp`. For a generic direction,
JAX's derivative of the values is an element of the Clarke Jacobian.
"""
