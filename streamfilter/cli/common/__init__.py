"""What the commands share, and their longer steps."""
