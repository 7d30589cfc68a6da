"""The ways to measure derivatives. Start with ``standard.py``, which is the paper's."""
