"""Compile the filter and the smoother ahead of their first use."""

import numpy as np

from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch
from streamfilter.filtering.smoother import smooth
from streamfilter.filtering.statespace.reduce import assemble
from streamfilter.filtering.statespace.spec import Level, Linear, Options, Structure
from streamfilter.filtering.statespace.system import Timing


def precompile() -> None:
    batch = Batch(np.zeros(1, dtype=np.int64), np.zeros((1, 1)), np.zeros(1))
    for size in (1, 2, 3):
        structure = Structure([Level(Linear(np.ones((1, size))), np.eye(1))], np.eye(size), np.eye(size))
        bank = Bank(assemble(structure, Options()), 1)
        bank.advance(batch)
    for interval in (0.0, 1.0):
        bank = Bank(assemble(structure, Options(gate=4.0, timing=Timing(interval, 0.0, 1.0))), 1)
        bank.advance(batch)
    smooth(bank, batch)
