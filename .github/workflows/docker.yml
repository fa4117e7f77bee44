name: Docker image

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Build
        run: docker build -f docker/Dockerfile -t dolfinx_iga2 .
      - name: Test
        run: docker run --rm --shm-size=1g dolfinx_iga2 python3 -m pytest -n 2
      - name: Demo
        run: |
          docker run --rm --shm-size=1g -v "$PWD/output:/output" dolfinx_iga2
          test -s output/cook_membrane.png
