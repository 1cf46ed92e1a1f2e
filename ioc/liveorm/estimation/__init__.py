"""Arrays in, arrays out: estimators, checks, forecast and diagnosis."""
