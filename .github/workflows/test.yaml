name: test
on:
  push: {branches: [main]}
  pull_request:
  workflow_call:
permissions: {contents: read}
jobs:
  test:
    runs-on: ubuntu-latest
    # The tests make network namespaces, and take their kernels and servers from Debian 12.
    container: {image: "rust:1.95-bookworm", options: --privileged}
    env: {FIBULA_CACHE: /var/cache/fibula}
    timeout-minutes: 90
    steps:
    - uses: actions/checkout@v4
      # The upgrade tests build the released commit, which a shallow clone lacks.
      with: {fetch-depth: 0}
    - uses: actions/cache@v4
      with:
        path: /var/cache/fibula
        key: fibula-${{ hashFiles('Cargo.lock', 'tests/setup/*') }}
        restore-keys: fibula-
    - run: rustup component add clippy rustfmt && git config --global --add safe.directory '*'
    - run: .ci/run
    - if: github.event_name != 'pull_request'
      run: make --old-file=test test-full
