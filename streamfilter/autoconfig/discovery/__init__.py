"""What a sample holds: its kinds of message, times, labels, measurements and groups."""
