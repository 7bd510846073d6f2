name: test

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
  lint:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: actions/setup-go@v6
        with:
          go-version-file: tests/cluster/tools/actionlint/go.mod
          cache: false
      - run: make lint

  unit:
    name: unit tests (${{ matrix.runner }})
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make test-quick

  kind:
    name: cluster tests on kind (${{ matrix.runner }})
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: actions/setup-go@v6
        with:
          go-version-file: tests/cluster/tools/helm/go.mod
          cache: false
      - name: Install kind and nftables
        run: |
          go install sigs.k8s.io/kind@v0.33.0
          sudo apt-get update -qq
          sudo apt-get install -qq nftables
          # So many nodes need more file watches than the default allows.
          sudo sysctl fs.inotify.max_user_instances=512 fs.inotify.max_user_watches=524288
      - name: Build the image and run the cluster tests
        run: make test-kind
