"""From Pauli words to gates on a chip, and the count of those gates."""
