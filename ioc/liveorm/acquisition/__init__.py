"""Timestamped readings in, settled frames out."""
