# From the checkout:  docker build -f docker/Dockerfile -t lgf .
# BASE is a Debian or Ubuntu whose python3 is 3.12 or newer.
ARG BASE=debian:trixie-slim
# The DOLFINx wheel is for x86-64 only. Elsewhere Docker emulates that, and environment.yml is quicker.
FROM --platform=linux/amd64 ${BASE}

# DOLFINx compiles its forms at run time; PyVista renders through EGL; Gmsh loads the rest, even without a display.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv libegl1 libgl1 libgl1-mesa-dri \
        libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/lgf
ENV PATH=/opt/lgf/bin:$PATH

# Where torch comes from: its CPU-only builds, or pip's usual source if this is empty.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
COPY constraints.txt /tmp/lgf/
RUN pip install --no-cache-dir --constraint /tmp/lgf/constraints.txt ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} torch

COPY pyproject.toml README.md LICENSE /tmp/lgf/
COPY lgf_fem /tmp/lgf/lgf_fem
COPY studies /tmp/lgf/studies
COPY meshes /tmp/lgf/meshes
RUN pip install --no-cache-dir --constraint /tmp/lgf/constraints.txt "/tmp/lgf[fenics]" \
    && pip install --no-cache-dir --constraint /tmp/lgf/constraints.txt --no-deps dolfinx-adjoint fenicsx-compat \
    && rm -rf /tmp/lgf \
    && useradd --create-home lgf \
    && install --directory --owner lgf /data

USER lgf
WORKDIR /data
# The caches hold compiled code, so they stay in the user's own home. One who has none, as under --user, gets a new one.
ENTRYPOINT ["sh", "-c", "[ -O \"$HOME\" ] && [ -w \"$HOME\" ] || export HOME=$(mktemp -d); exec lgf \"$@\"", "lgf"]
CMD ["--help"]
