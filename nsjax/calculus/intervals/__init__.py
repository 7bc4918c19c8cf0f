"""Rule tables that bound a program: its range over a box, and its slopes along a line."""
