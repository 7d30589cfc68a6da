"""Gate sequences for couplings and readouts, on the pairs of wires that a chip has."""
