"""Learn the orbit response matrix of a storage ring while it serves its users."""
