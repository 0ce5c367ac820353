# export RAY_AUTH_TOKEN=$(openssl rand -hex 32)
# docker compose -f docker/compose.yaml build
# docker compose -f docker/compose.yaml up --detach --wait
name: marl-grid

x-node: &node
  image: marl-grid
  pull_policy: never
  init: true
  shm_size: 2gb
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a long random secret}

services:
  head:
    <<: *node
    build: {context: .., dockerfile: docker/Dockerfile}
    # The head offers no CPUs: it keeps them for the main process.
    command: ray start --block --head --num-cpus=0 --object-store-memory=1000000000 --dashboard-host=0.0.0.0
    ports: ["127.0.0.1:8265:8265"]
    volumes: ["runs:/home/grid/runs"]
    healthcheck:
      test: [CMD, ray, health-check, --address=127.0.0.1:6379]
      interval: 15s
      timeout: 15s
      start_period: 60s

  worker:
    <<: *node
    command: ray start --block --address=head:6379 --num-cpus=${WORKER_CPUS:-2} --object-store-memory=1000000000
    restart: unless-stopped
    depends_on:
      head: {condition: service_healthy}
    deploy:
      replicas: ${WORKERS:-2}

volumes:
  runs:
