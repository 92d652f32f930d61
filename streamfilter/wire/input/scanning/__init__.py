"""The batch decoder: a kernel for each format finds the wanted fields of many messages at once."""
