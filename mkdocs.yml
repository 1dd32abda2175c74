site_name: trimarkov-jax
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            extensions: ["docs/hooks.py:Constructors"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Functions and terms: terms.md
  - Data:
      - Command line: cli.md
      - Arrays: arrays.md
      - Tables: tables.md
      - Frames and pictures: frames.md
      - Files: files.md
  - Models:
      - Which method: methods.md
      - Choosing a model for each series: forecasting.md
      - Linear models: linear.md
      - Components: components.md
      - Continuous time: continuous.md
      - Hidden chains: discrete.md
      - Switching systems: switching.md
      - Nonlinear models: nonlinear.md
      - Tracking: tracking.md
      - Counts and heavy tails: generalized.md
      - Particle filters: particles.md
      - Fields: fields.md
  - Estimation:
      - Fitting: fitting.md
      - Uncertainty about parameters: posterior.md
      - Monte Carlo studies: studies.md
      - Devices and hosts: scaling.md
  - Reference:
      - API: api.md
      - Moving here: migrating.md
      - What is new: changelog.md
      - Performance: performance.md
      - The thesis reproduced: reproduction.md
      - Architecture: architecture.md
