"""From a PyMC model to its log densities, gradients and Fisher metric over a population."""
