"""The kernels that `pm.sample_smc` runs, and what a long or parallel run needs around them."""
