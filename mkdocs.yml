site_name: hglm
site_description: Hierarchical generalised linear models and credibility in Python
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
extra_css: [stylesheets/manual.css]
exclude_docs: /tools/
hooks:
  - docs/tools/outputs.py
  - docs/tools/mathematics.py
  - docs/tools/reference.py
  - docs/tools/tables.py
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search:
      separator: '[\s\-.,:()\[\]="/]+'  # So that "rebase" finds "tariff.rebase()".
  - markdown-exec: {languages: [python], ansi: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            extensions: [docs/tools/docstrings.py]
            heading_level: 1
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
nav:
  - Start:
      - index.md
      - default.md
      - tutorial.md
      - small-designs.md
      - from-r.md
  - Case studies:
      - case-studies/motor-book.md
      - case-studies/french-benchmark.md
      - case-studies/epilepsy-trial.md
      - case-studies/denominators.md
  - Write a model:
      - formulas.md
      - dispersion.md
      - smooths.md
      - discover.md
      - correlated.md
      - second-predictor.md
      - ordinal.md
      - survival.md
      - several-responses.md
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
  - Reference:
      - api.md
      - Fitting:
          - fit: reference/fit.md
          - discover: reference/discover.md
          - HGLM: reference/model.md
          - HGLMResults: reference/results.md
          - OrdinalResults: reference/ordinal-results.md
          - TestResult: reference/test-result.md
          - Quasi: reference/quasi.md
      - Tariffs:
          - Tariff: reference/tariff.md
          - Impact: reference/impact.md
          - TariffComparison: reference/tariff-comparison.md
      - Correlated effects:
          - Matern: reference/matern.md
          - CAR: reference/car.md
          - SAR: reference/sar.md
          - Correlated: reference/correlated.md
          - RandomWalk: reference/random-walk.md
          - AR1: reference/ar1.md
      - Files:
          - read_table: reference/read-table.md
          - attach_claims: reference/attach-claims.md
          - split_time: reference/split-time.md
          - load: reference/load.md
      - Credibility:
          - hglm.credibility: reference/credibility.md
          - CredibilityResults: reference/credibility-results.md
          - ExactResults: reference/exact-results.md
          - RegressionResults: reference/regression-results.md
          - EntropicResults: reference/entropic-results.md
          - Feasibility: reference/feasibility.md
      - Comparing models:
          - hglm.compare: reference/compare.md
          - Scores: reference/scores.md
          - CrossValidation: reference/cross-validation.md
          - Comparison: reference/comparison.md
          - Denominators: reference/denominators.md
          - FitTable: reference/fit-table.md
      - hglm.datasets: reference/datasets.md
      - hglm.sklearn: reference/sklearn.md
      - hglm.errors: reference/errors.md
      - reference/command-line.md
  - Contribute:
      - derivation.md
      - code-map.md
      - contributing.md
