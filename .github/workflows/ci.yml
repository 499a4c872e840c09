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
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      # Only the package manager: .ci/run installs the rest, as it does for a newcomer.
      - uses: mamba-org/setup-micromamba@v2
      - run: bash .ci/run
