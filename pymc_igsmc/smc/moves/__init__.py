"""The moves of the plain path, each a subclass of `move.Move`."""
