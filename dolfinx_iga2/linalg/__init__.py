"""Linear solvers for symmetric block matrices, behind one protocol."""
