FROM python:3.13-slim

ENV PYTHONUNBUFFERED=1 RHQR_DATA=/data NUMBA_CACHE_DIR=/home/rhqr/.cache/numba

RUN useradd --create-home --uid 1000 rhqr && install -d -o rhqr -g rhqr /data

WORKDIR /src
COPY pyproject.toml README.md ./
COPY rhqr_dask rhqr_dask
# The package is the local one, and pyproject.toml bounds what it needs.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[delta,hdf5,netcdf,notebooks,obstore,s3,zstd]"

USER 1000
WORKDIR /home/rhqr
# Numba files kernels under the path of their source, so the script must import the installed package, and not /src.
COPY docker/compile_kernels.py /opt/
RUN python /opt/compile_kernels.py

COPY --chown=rhqr:rhqr notebooks notebooks
COPY --chown=rhqr:rhqr benchmarks benchmarks

CMD ["rhqr-dask", "--help"]
