# The one image that the operator, the gateways and the workers run from, for arm64 and amd64.
# BASE is any glibc image with Python 3.11 or newer and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS dependencies
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python3 -m venv /opt/pip && python3 -m venv --without-pip /opt/shardpipe
COPY requirements/runtime.lock /src/
# NumPy's tests and the asyncio twin of the Kubernetes client are 80 MB that nothing imports.
RUN /opt/pip/bin/pip --python /opt/shardpipe/bin/python install \
        --quiet --require-hashes --no-deps --only-binary :all: -r /src/runtime.lock \
    && find /opt/shardpipe -type d \( -path '*/numpy/*/tests' -o -path '*/kubernetes/aio' \) \
        -prune -exec rm -r {} +

FROM dependencies AS package
COPY pyproject.toml README.md LICENSE /src/
COPY core /src/core
COPY worker /src/worker
COPY operator /src/operator
RUN /opt/pip/bin/pip wheel --quiet --no-deps --wheel-dir /wheels /src \
    && /opt/pip/bin/pip --python /opt/shardpipe/bin/python install \
        --quiet --no-deps --no-warn-script-location --root /staged /wheels/*.whl

FROM ${BASE}
LABEL org.opencontainers.image.title="shardpipe" org.opencontainers.image.licenses="MIT"
# Pods can't write bytecode, and compiling at every start is slow on a Pi. pip has compiled the
# packages, but Python's own images leave the standard library uncompiled.
RUN python3 -m compileall -q -x '/(tests?|site-packages|idlelib|lib2to3|tkinter|turtledemo)/' \
        "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')" \
    && useradd --uid 65532 --no-log-init --create-home shardpipe
# Two layers, so that a change to shardpipe leaves the large one as it is.
COPY --from=dependencies /opt/shardpipe /opt/shardpipe
COPY --from=package /staged/opt/shardpipe /opt/shardpipe
ENV PATH=/opt/shardpipe/bin:/usr/local/bin:/usr/bin:/bin PYTHONUNBUFFERED=1
USER 65532
ENTRYPOINT ["shardpipe"]
CMD ["--help"]
