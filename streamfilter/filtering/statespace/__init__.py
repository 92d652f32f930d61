"""A model as plain matrices, and its reduction to the one form that the kernel reads."""
