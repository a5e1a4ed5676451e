site_name: jaxtr
theme:
  name: material
  font: false
strict: true
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            members_order: source
nav:
  - index.md
  - Guide:
      - minimizing.md
      - derivatives.md
      - implicit.md
      - bounds.md
      - constraints.md
      - sparse.md
      - fitting.md
      - batches.md
      - devices.md
      - optax.md
      - checkpoints.md
      - watching.md
      - scipy.md
      - troubleshooting.md
      - switching.md
  - method.md
  - benchmarks.md
  - api.md
  - contributing.md
