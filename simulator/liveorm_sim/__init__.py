"""A simulated storage ring with an orbit feedback, offline and as an IOC."""
