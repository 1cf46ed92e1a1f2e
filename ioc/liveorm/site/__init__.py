"""Files for a site's control system, all made from the PV declarations."""
