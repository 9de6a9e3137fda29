"""SMC for subjects that are independent given some shared parameters. Arrays only."""
