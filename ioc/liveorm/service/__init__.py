"""The running IOC: joins inputs, estimator, dither, files and PVs, and owns clock and threads."""
