# One image for every ring: mount the configuration at /config. See docs/deployment.md.

# Any image whose python3 is 3.11 or newer and has the venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY deploy/requirements.txt ./
RUN python3 -m venv /opt/liveorm \
    && /opt/liveorm/bin/pip install --require-hashes --requirement requirements.txt
COPY pyproject.toml README.md ./
COPY ioc ioc
COPY simulator simulator
RUN /opt/liveorm/bin/pip install --no-deps . \
    && /opt/liveorm/bin/pip check

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp liveorm \
    && install --directory --owner liveorm --group liveorm /var/lib/liveorm
COPY --from=build /opt/liveorm /opt/liveorm
ENV PATH=/opt/liveorm/bin:${PATH} PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /var/lib/liveorm
VOLUME /var/lib/liveorm
EXPOSE 5064/tcp 5064/udp
HEALTHCHECK --interval=30s --timeout=20s --start-period=60s \
    CMD ["liveorm", "health", "/config/liveorm.toml"]
# No shell stands between the runtime and the IOC, so SIGTERM reaches it and takes the dither off.
STOPSIGNAL SIGTERM
ENTRYPOINT ["liveorm"]
CMD ["run", "/config/liveorm.toml"]
