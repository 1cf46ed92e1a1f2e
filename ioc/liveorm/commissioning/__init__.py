"""Writing a first configuration, and trying one against the machine without writing to it."""
