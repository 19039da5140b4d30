FROM python:3.12-slim

ENV PYTHONUNBUFFERED=1 RHQR_DATA=/data

RUN useradd --create-home --uid 1000 rhqr && install -d -o rhqr -g rhqr /data

WORKDIR /src
COPY pyproject.toml README.md ./
COPY rhqr_dask rhqr_dask
# The package is the local one, and pyproject.toml bounds what it needs.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[notebooks,s3]"

USER 1000
WORKDIR /home/rhqr
COPY --chown=rhqr:rhqr notebooks notebooks
COPY --chown=rhqr:rhqr benchmarks benchmarks

CMD ["rhqr-dask", "--help"]
