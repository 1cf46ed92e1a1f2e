"""Matrix formats, recordings and saved state."""
