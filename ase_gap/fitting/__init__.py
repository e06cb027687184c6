"""Fitting: labels → sparse points → design rows → solver → errors."""
