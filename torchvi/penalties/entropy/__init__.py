"""The entropies, and their minimisers on sets of linear constraints."""

from torchvi.penalties.entropy.penalty import BinaryEntropy, Entropic, Entropy

__all__ = ["BinaryEntropy", "Entropic", "Entropy"]
