"""Training with Lightning: modules, data and the command line."""
