# `make image` builds this from the top of the repository. docs/containers.md says how to run it.

# Debian 12 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS with-python
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*

FROM with-python AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-venv
# EXTRAS=[openadr2] adds OpenADR 2.0b.
ARG EXTRAS=""
# Behind a proxy with a certificate of its own, mount that certificate and name it here.
ARG PIP_CERT
COPY . /source
RUN python3 -m venv /opt/meter-agent \
    && /opt/meter-agent/bin/pip install --no-cache-dir --disable-pip-version-check --only-binary :all: \
        --constraint /source/constraints.txt "/source${EXTRAS}" \
    && /opt/meter-agent/bin/pip uninstall --yes pip setuptools \
    && install -m 755 /source/container/entrypoint /opt/meter-agent/bin/

FROM with-python
COPY --from=build /opt/meter-agent /opt/meter-agent
# 1000 is the first user of most hosts, who can then edit the config in a mounted folder.
RUN useradd --uid 1000 --groups dialout --no-create-home --home-dir /data meter-agent \
    && install -d -o meter-agent -g meter-agent -m 750 /data
ENV PATH=/opt/meter-agent/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    METER_AGENT_CONFIG=/data/meter-agent.toml \
    LANG=C.UTF-8
USER meter-agent
WORKDIR /data
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["entrypoint"]
CMD ["run"]
