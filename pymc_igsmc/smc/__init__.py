"""Sequential Monte Carlo on arrays. Nothing here knows of PyMC's models or of ODEs."""
