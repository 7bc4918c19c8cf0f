"""The active kinks and constraints at a solution: Newton steps on them, and their derivative."""
