"""The reversed mode: couple once at the end, undo to a slice, and read all its generators.

For a gate exp(iθG), the part of ⟨G⟩ that is odd in the strength has the slope -½ ∂f/∂θ at zero. Two
circuits of opposite strengths give that part.
"""
