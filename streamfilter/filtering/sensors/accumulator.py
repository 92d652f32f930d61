"""The one accumulator behind every alarm about values: a CUSUM (Page, 1954) in units of time.

Evidence is a size over its limit, so 1 is the border. With H the model's `alarm_after`,

    score ← clip(score + (min(evidence, GROSS) - 1)·Δt,  0,  MEMORY·H)

and a fault has lasted once score > H. So evidence of 2 takes H, and GROSS takes a seventh of it. A model
without `alarm_after` counts values in place of seconds, and any evidence over 1 as 2.
"""

from streamfilter.jit import inline

CALM, CLEAR, GROSS = 0.5, 2.0, 8.0
"""Evidence that nothing is wrong; of a test that only says yes or no; and the most that counts."""
MEMORY = 4.0
"""A fault must stay away for this many times H to be over, so that one fault is one alarm."""
LONGEST_STEP, LARGEST_GAIN = 1 / 6, 1 / 2
"""As shares of H: the most time that one value stands for, and the most that it adds."""


@inline
def time_of_value(alarm_after: float, elapsed: float) -> float:
    """Return the Δt that a value stands for, `elapsed` seconds after the last. That is NaN if unknown."""
    if not alarm_after:
        return 1.0
    return max(elapsed, 0.0) if elapsed < LONGEST_STEP * alarm_after else LONGEST_STEP * alarm_after


@inline
def accumulate(score: float, evidence: float, dt: float, alarm_after: float, values: float) -> float:
    """Return the new score, as a multiple of H. Without `alarm_after`, H is that many `values`."""
    size = min(evidence, GROSS) if alarm_after or evidence <= 1.0 else CLEAR
    gain = (size - 1.0) * dt / (alarm_after or values)
    return min(max(score + min(gain, LARGEST_GAIN), 0.0), MEMORY)
