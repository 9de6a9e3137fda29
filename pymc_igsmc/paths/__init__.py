"""The paper's geodesics, and SMC along a path of distributions."""
