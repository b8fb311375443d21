"""Equations made discrete in space, and their solvers. Nothing here knows any physics."""
