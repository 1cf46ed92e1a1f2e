"""What an estimate says of the hardware, and of the feedback."""
