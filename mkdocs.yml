site_name: hglm
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - index.md
      - tutorial.md
      - from-r.md
  - Models:
      - formulas.md
      - smooths.md
      - methods.md
      - derivation.md
      - thin-levels.md
      - claim-amounts.md
      - dispersion.md
      - correlated.md
  - Credibility:
      - credibility.md
      - credibility-and-hglm.md
      - entropic.md
  - Using a fit:
      - tariffs.md
      - inference.md
      - small-designs.md
      - saving.md
      - files.md
      - large-data.md
  - Evidence:
      - accuracy.md
      - performance.md
      - limitations.md
  - Reference:
      - api.md
      - code-map.md
      - contributing.md
