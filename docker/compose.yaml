# JUPYTER_TOKEN=... docker compose -f docker/compose.yaml up --build --scale worker=4
name: rhqr-dask

x-service: &service
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  volumes:
    - data:/data

services:
  # Whoever reaches the scheduler's own port can run code on the workers, so only the dashboard is published.
  scheduler:
    <<: *service
    command: >-
      dask scheduler --host ${SCHEDULER_HOST:-scheduler} --port ${SCHEDULER_PORT:-8786}
      --dashboard-address ${SCHEDULER_HOST:-scheduler}:${DASHBOARD_PORT:-8787}
    ports:
      - "127.0.0.1:${DASHBOARD_PORT:-8787}:${DASHBOARD_PORT:-8787}"

  worker:
    <<: *service
    command: >-
      dask worker tcp://${SCHEDULER_HOST:-scheduler}:${SCHEDULER_PORT:-8786}
      --nthreads 1 --memory-limit ${WORKER_MEMORY:-2GB} --no-dashboard
    depends_on:
      - scheduler
    restart: on-failure
    deploy:
      replicas: 2

  jupyter:
    <<: *service
    command: >-
      jupyter lab --no-browser --ip ${JUPYTER_HOST:-jupyter} --port ${JUPYTER_PORT:-8888}
    environment:
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:?Set JUPYTER_TOKEN to a secret of your choice}
      DASK_SCHEDULER_ADDRESS: tcp://${SCHEDULER_HOST:-scheduler}:${SCHEDULER_PORT:-8786}
    depends_on:
      - scheduler
    ports:
      - "127.0.0.1:${JUPYTER_PORT:-8888}:${JUPYTER_PORT:-8888}"

volumes:
  data:
