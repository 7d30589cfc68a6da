"""Observables as Pauli words, and the algebra of those words."""
