"""Each sensor's health.

    checks        pure tests, each of which gives evidence about one value
    accumulator   adds evidence up over time
    states        the one table that changes a sensor's state
    screen        runs those three for a reading, and then lets the others learn

`habits`, `calibration` and `adaptive` are what is learned of a sensor, `peers` compares it with its group,
and `shifts` decides when an outlier is the truth.
"""
