"""The continuous problem: its parameters, data, boundary conditions and weak form."""
