"""Recover an MRI slice, sparse signals and a noisy photograph."""
