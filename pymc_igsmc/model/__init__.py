"""A PyMC model, read once: its variables, densities and prior draws, and the check against PyMC."""
