"""Which values to trust: the tests for faulty sensors, and what each stream learns of its sensors."""
