"""The ODE op, the code generated for its right-hand side, and the integrators."""
