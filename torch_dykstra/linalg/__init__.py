"""Linear maps, and solvers of linear systems, in torch. `compiled/` has those of the kernels."""
