# This workflow has been checked with actionlint, but it has never been run.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    container: condaforge/miniforge3
    timeout-minutes: 90
    env:
      STOKES_DARCY_HOME: /opt/stokes-darcy
    steps:
      - uses: actions/checkout@v4
      - name: Restore the environment
        id: restore
        uses: actions/cache/restore@v4
        with:
          path: /opt/stokes-darcy/conda-*
          key: conda-${{ hashFiles('environment.yml', 'install/*') }}
      - name: Install what is missing
        run: ./run setup
      - name: Save the environment, whether or not the tests then pass
        if: steps.restore.outputs.cache-hit != 'true'
        uses: actions/cache/save@v4
        with:
          path: /opt/stokes-darcy/conda-*
          key: ${{ steps.restore.outputs.cache-primary-key }}
      - name: Run the linters, and pytest --nbval over the tests and the notebooks
        run: .ci/run
