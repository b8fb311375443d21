"""The problem made discrete in space: matrices, loads, water accounts and PETSc solvers."""
