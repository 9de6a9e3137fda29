"""The pictures of a fit, a run and a study."""
