"""The demo: a simulated ring and a liveorm IOC as two processes, watched over Channel Access."""
