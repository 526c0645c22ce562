name: CI

on:
  push:
    branches: [main]
  pull_request:

# A leaderboard entry brings its own code, which verifying runs.
permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
          # A pull request is checked out as a merge commit, whose first parent is the base.
          fetch-depth: 2
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run
        env:
          # On Linux, plain pip takes a CUDA build of several GB.
          INSTALL_TORCH: pipx run uv pip install --python .venv --torch-backend cpu
      - name: Verify every episode of the changed leaderboard entries
        if: github.event_name == 'pull_request'
        run: .venv/bin/etlgym leaderboard verify --changed-since HEAD^1 --jobs 2
        env:
          OMP_NUM_THREADS: 1
          OPENBLAS_NUM_THREADS: 1

  quick:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install --editable ".[test]"
      - run: etlgym compare
      - run: python -m pytest -n 2 -m "quick and not slow"
