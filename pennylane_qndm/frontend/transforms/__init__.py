"""What users call on a tape or a QNode."""
