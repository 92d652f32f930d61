"""When a reading is taken in: wrong clocks, repeats and late readings."""
