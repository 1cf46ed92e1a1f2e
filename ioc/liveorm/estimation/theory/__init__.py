"""How fast the estimators converge, and how long a running one still needs."""
