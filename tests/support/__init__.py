"""What the system tests stand on: processes, an independent client, and a ring of C IOCs."""
