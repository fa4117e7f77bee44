# Build from the repository's root:  docker build -f docker/Dockerfile -t dolfinx_iga2 .
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/dolfinx_iga2
COPY . .
# A local path has no version to pin.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[dev]"

VOLUME /output
CMD ["mpiexec", "-n", "2", "python3", "demos/cook_membrane.py", "--output", "/output"]
