"""The simulated ring as an IOC: its supplies, its feedback and its knobs, in real time."""
