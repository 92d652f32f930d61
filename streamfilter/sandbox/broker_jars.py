"""Apache Kafka's jars, fetched once with Maven into the user's cache folder."""

import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from streamfilter.errors import StreamfilterError

KAFKA_VERSION = "4.4.0"

_POM = """<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>streamfilter</groupId><artifactId>sandbox</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{version}</version>
    </dependency>
    <dependency>
      <groupId>org.apache.logging.log4j</groupId><artifactId>log4j-slf4j-impl</artifactId>
      <version>2.25.5</version>
    </dependency>
  </dependencies>
</project>
"""


class NoBroker(StreamfilterError):
    """Apache Kafka cannot be started on this machine. The message says why."""


def kafka_jars(version: str = KAFKA_VERSION) -> Path:
    """Return the folder of jars. It appears whole or not at all, and callers share one download."""
    jars = _cache_folder() / f"kafka-{version}"
    if jars.is_dir():
        return jars
    try:
        jars.parent.mkdir(parents=True, exist_ok=True)
        with open(jars.parent / "kafka.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not jars.is_dir():
                _fetch(jars, version)
    except OSError as error:
        raise NoBroker(f"Kafka cannot be cached in {jars.parent}: {error.strerror}") from None
    return jars


def _cache_folder() -> Path:
    default = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or default) / "streamfilter"


def _fetch(jars: Path, version: str) -> None:
    if not (maven := shutil.which("mvn")):
        raise NoBroker("Maven (mvn), which fetches Kafka, is not installed")
    with tempfile.TemporaryDirectory(dir=jars.parent) as work:
        Path(work, "pom.xml").write_text(_POM.format(version=version))
        command = [maven, "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=libs"]
        try:
            done = subprocess.run(
                command, cwd=work, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=900
            )
        except subprocess.TimeoutExpired:
            raise NoBroker("Maven did not fetch Kafka within 15 minutes") from None
        if done.returncode:
            first_line = (done.stdout + done.stderr).strip().partition("\n")[0]
            raise NoBroker(f"Maven could not fetch Kafka: {first_line}")
        Path(work, "libs").rename(jars)
