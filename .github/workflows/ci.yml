name: CI
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}
jobs:
  check:
    strategy:
      fail-fast: false
      matrix: {target: [test, stress, chart, incidents, clients, partitions, e2e, e2e-older]}
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95.0 --component rustfmt,clippy && rustup default 1.95.0
      - uses: Swatinem/rust-cache@v2
      - uses: actions/setup-go@v5
        with: {go-version-file: tests/cluster/tools/go.mod, cache: false}
      - uses: actions/cache@v4
        with:
          path: ~/.cache/memring/bin
          key: tools-${{ matrix.target }}-${{ hashFiles('tests/cluster/tools/go.*') }}
      # scripts/as-pod needs a user namespace.
      - run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: make ${{ matrix.target }}
