"""What a sample of the inputs given the event says of the failure. It makes no call."""
