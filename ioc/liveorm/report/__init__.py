"""Pages and plots for people: the logbook report, and the plot of a forecast."""
