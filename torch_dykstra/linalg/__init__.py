"""Linear maps, derivatives as linear maps, and KKT solvers."""
