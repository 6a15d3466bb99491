"""A problem, the views that solvers take of it, and its solution."""
