"""From files in a field's own formats to ODEs and PyMC models."""
