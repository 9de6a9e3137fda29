"""Sequential Monte Carlo on arrays. Nothing here imports PyMC or the rest of the package."""
