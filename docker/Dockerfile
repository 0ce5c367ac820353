# From the repository's root: docker build -f docker/Dockerfile -t marl-grid .
FROM python:3.11-slim AS build
# For a GPU, name one of PyTorch's CUDA indexes.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
ENV PIP_NO_CACHE_DIR=1
RUN python -m venv /opt/venv
WORKDIR /src
COPY constraints.txt ./
# The lock gives every version but those of torch's CUDA libraries, which differ from index to index.
RUN /opt/venv/bin/pip install ${TORCH_INDEX:+--index-url $TORCH_INDEX} "$(grep '^torch==' constraints.txt)"
COPY pyproject.toml README.md LICENSE ./
COPY marl_grid marl_grid
RUN grep -Ev '^(cuda-|nvidia-|triton=)' constraints.txt > without-cuda.txt
RUN /opt/venv/bin/pip install --constraint without-cuda.txt . "ray[default]"

FROM python:3.11-slim
# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 1000 --create-home grid
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH RAY_USAGE_STATS_ENABLED=0 OMP_NUM_THREADS=1
# Ray would run its workers at nice 15, and kill a stopped job after 3 s, before its last save.
ENV RAY_worker_niceness=0 RAY_JOB_STOP_WAIT_TIME_S=120
USER 1000
WORKDIR /home/grid
# With this file, Ray does not ask the cloud's metadata address where it runs.
RUN echo '{}' > ray_bootstrap_config.yaml && mkdir runs
CMD ["marl-grid", "--help"]
