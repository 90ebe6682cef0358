# One image for every service, so that the Prefect server, its worker and Dask run the same versions.
# From the root of the checkout:  docker build -f deploy/Dockerfile -t nmfprep .
FROM python:3.11-slim

# rasterio's wheel needs libexpat.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 nmfprep \
    && install --directory --owner nmfprep /var/cache/nmfprep

WORKDIR /tmp/source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY nmfprep nmfprep
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt ".[s3]"

WORKDIR /opt/nmfprep
COPY flows flows
COPY deploy/prefect.yaml deploy/

# A Dask scheduler would otherwise keep its last 1000 messages to each worker, with their arrays.
ENV DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH=0
ENV NMFPREP_ROOT=/opt/nmfprep \
    NUMBA_CACHE_DIR=/var/cache/nmfprep \
    PREFECT_UI_STATIC_DIRECTORY=/tmp/prefect-ui \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false
USER 1000
# The kernels are compiled for the processor of the machine that builds. Another model compiles its own on
# the first run, so build where you will run. Numba uses only a cache that it can write to.
RUN python -m nmfprep.pipeline.warm_up
CMD ["nmfprep", "--help"]
