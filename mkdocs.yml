site_name: tsfm_calib
site_description: Audit and repair the prediction intervals of time-series foundation models

# There is no `nav`: each folder of docs/ is a section, and each page is listed under its title.
strict: true
exclude_docs: |
  *.py
  __pycache__/

validation:
  absolute_links: warn
  anchors: warn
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
