site_name: hglm
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [stylesheets/manual.css]
exclude_docs: /tools/
hooks: [docs/tools/hooks.py, docs/tools/mathematics.py]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - markdown-exec: {languages: [python], ansi: false}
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
      - default.md
      - tutorial.md
      - small-designs.md
      - from-r.md
  - Write a model:
      - formulas.md
      - dispersion.md
      - smooths.md
      - discover.md
      - correlated.md
      - second-predictor.md
  - Price:
      - claim-amounts.md
      - thin-levels.md
      - tariffs.md
      - tariff-report.md
      - sql.md
  - Use credibility:
      - credibility.md
      - credibility-and-hglm.md
      - entropic.md
  - Check and deliver:
      - inference.md
      - saving.md
      - files.md
      - large-data.md
  - Judge it:
      - methods.md
      - accuracy.md
      - performance.md
      - limitations.md
  - Look up or contribute:
      - api.md
      - derivation.md
      - code-map.md
      - contributing.md
