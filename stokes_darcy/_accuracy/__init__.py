"""The error in space, refinement, and the velocity that conserves water in each cell."""
