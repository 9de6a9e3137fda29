"""Evaluation of PyTensor graphs over many points at once, with no native compilation."""
