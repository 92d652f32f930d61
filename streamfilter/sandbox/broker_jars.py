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
{}
  </dependencies>
</project>
"""
_DEPENDENCY = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
_LOGGING = "org.apache.logging.log4j:log4j-slf4j-impl:2.25.5"


class NoBroker(StreamfilterError):
    """Apache Kafka cannot be started on this machine. The message says why."""


def kafka_jars(version: str = KAFKA_VERSION) -> Path:
    return maven_jars(f"kafka-{version}", f"org.apache.kafka:kafka_2.13:{version}")


def maven_jars(name: str, *artifacts: str) -> Path:
    """Return a folder of all that they need. It appears whole or not at all; callers share a download."""
    jars = _cache_folder() / name
    if jars.is_dir():
        return jars
    try:
        jars.parent.mkdir(parents=True, exist_ok=True)
        with open(jars.parent / "kafka.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not jars.is_dir():
                _fetch(jars, (*artifacts, _LOGGING))
    except OSError as error:
        raise NoBroker(f"Kafka cannot be cached in {jars.parent}: {error.strerror}") from None
    return jars


def _cache_folder() -> Path:
    default = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or default) / "streamfilter"


def _fetch(jars: Path, artifacts: tuple[str, ...]) -> None:
    if not (maven := shutil.which("mvn")):
        raise NoBroker("Maven (mvn), which fetches Kafka, is not installed")
    with tempfile.TemporaryDirectory(dir=jars.parent) as work:
        dependencies = "\n".join(_DEPENDENCY.format(*artifact.split(":")) for artifact in artifacts)
        Path(work, "pom.xml").write_text(_POM.format(dependencies))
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
