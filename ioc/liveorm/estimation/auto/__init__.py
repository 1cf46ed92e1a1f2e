"""`method = "auto"`. Start at `estimator`, which leads to `dithered`, `passive` and `verdict`."""
