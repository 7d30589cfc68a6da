"""Where on a large chip the circuits run: its broken parts, and its best region."""
