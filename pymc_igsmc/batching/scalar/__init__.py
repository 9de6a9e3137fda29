"""Straight-line scalar code, and running it on many particles in vector lanes."""
