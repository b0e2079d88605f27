site_name: tsfm_calib
site_description: Audit and repair the prediction intervals of time-series foundation models

# The order of reading, as in docs/index.md.
nav:
  - index.md
  - Read first:
      - guides/forecast.md
      - guides/recalibrate.md
      - guides/audit.md
  - Read next:
      - guides/events.md
      - guides/models.md
      - guides/backtest.md
      - guides/evaluate.md
      - guides/combine.md
      - guides/stock.md
      - guides/peak.md
      - guides/paths.md
      - guides/state.md
      - guides/monitor.md
      - guides/wrap.md
      - guides/libraries.md
      - guides/scale.md
  - Methods:
      - methods/comparison.md
      - methods/auto.md
      - methods/garch.md
      - methods/conformal.md
      - methods/dualres.md
      - methods/backtest.md
      - methods/voldy.md
      - methods/audit-statistics.md
      - methods/metrics.md
  - Look up:
      - glossary.md
      - guides/files.md
      - reference/command.md
      - reference/python.md
      - reference/limits.md
      - reference/data.md
  - Build on it:
      - guides/extending.md
      - development.md

strict: true
exclude_docs: |
  *.py
  __pycache__/

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # so that the pages need no network
  features:
    - content.code.copy
    - navigation.sections

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3
