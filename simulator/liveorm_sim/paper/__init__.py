"""The experiments of Ziemann and Ziemann, arXiv:2104.05300, run with liveorm's estimator."""
