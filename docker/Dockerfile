# Build from the repository's root:  docker build -f docker/Dockerfile -t dolfinx_iga2 .
# Any base will do that has DOLFINx 0.11, mpiexec and a C compiler.
ARG BASE=docker.io/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

WORKDIR /opt/dolfinx_iga2
COPY . .
# A local path has no version to pin.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[dev]"

# Mount a folder at /output. It is not declared a VOLUME, which would hide that mount under buildah.
CMD ["mpiexec", "-n", "2", "python3", "demos/cook_membrane.py", "--output", "/output"]
