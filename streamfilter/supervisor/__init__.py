"""Running several workers as child processes, with their logs and signals."""
