"""The compiled filter: the loop over a batch, and the predict and update steps."""
