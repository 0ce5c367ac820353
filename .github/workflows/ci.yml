name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # Tests on the public data sets skip here, as tests never download.
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install the programs that some tests need
        run: sudo apt-get update && sudo apt-get install -y --no-install-recommends strace mosquitto nftables
      - run: make lint
      - run: make docs
      - name: Test, as root, in a network namespace that has only loopback
        run: sudo env "PATH=$PATH" REQUIRE_OFFLINE=1 make --keep-going test test-slow

  demo:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, macos-15]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: make demo
