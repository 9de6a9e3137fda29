"""The compiled integrator: lanes, steps, linear algebra, jumps and steady states."""
