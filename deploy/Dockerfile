# From the repository's root:  docker build -f deploy/Dockerfile -t streamfilter:0.1.0 .
FROM python:3.13-slim AS build
# Kernels for any processor of this architecture, so that no container compiles at its start.
ENV NUMBA_CPU_NAME=generic
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY streamfilter streamfilter
RUN python -m venv /opt/streamfilter \
 && /opt/streamfilter/bin/pip install --no-cache-dir --constraint constraints.txt ".[avro]" \
 && NUMBA_CACHE_DIR=/opt/streamfilter/kernels /opt/streamfilter/bin/python -I -m streamfilter.cli.precompile \
 && chmod -R a+rX /opt/streamfilter/kernels

FROM python:3.13-slim
COPY --from=build /opt/streamfilter /opt/streamfilter
COPY --chmod=755 deploy/entrypoint.sh /opt/streamfilter/bin/entrypoint
ENV PATH=/opt/streamfilter/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/kernels \
    NUMBA_CPU_NAME=generic \
    STREAMFILTER_HTTP__LISTEN=0.0.0.0:9464
USER 10001:10001
EXPOSE 9464
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz', timeout=4)"]
ENTRYPOINT ["entrypoint"]
CMD ["run", "-c", "/etc/streamfilter/config.toml", "--log-format", "json"]
