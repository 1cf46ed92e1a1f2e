"""Patterns, limits and permits, and the ledger of what is on each corrector."""
