"""Compile every kernel ahead of its first use, as for an image: `python -m streamfilter.cli.precompile`."""

from itertools import product

import numpy as np

from streamfilter.api import Filter
from streamfilter.config import parse_config
from streamfilter.filtering.precompile import precompile as precompile_filter
from streamfilter.kafka.daemon import load_kernels
from streamfilter.monitor import history
from streamfilter.wire.input.scanning import scanner

_GROUP = {"kind": "exchangeable", "sensors": {"limit": 2}, "sensor_variance": 1, "level_variance": 1}


def precompile() -> None:
    precompile_filter()
    for form in scanner.FORMATS:
        scanner.load_kernel(form)
    for format, precision in product(("json", "msgpack", "influx", "avro"), ("double", "single")):
        output = {"layout": "rows", "format": format, "precision": precision}
        load_kernels(parse_config({"output": output, "models": {"group": _GROUP | {"robust": True}}}))
    history.load_kernel()
    curve = Filter("nonlinear", f=np.sin, h=np.sin, V=1, W=1, m0=[0], C0=1, angles=[0], interval=1)
    curve.run([0.0, 0.0], t=[0, 1])
    curve.smooth([0.0, 0.0], t=[0, 1])


if __name__ == "__main__":
    precompile()
