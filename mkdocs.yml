site_name: mpigossip
theme: readthedocs
strict: true
validation:
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guides:
      - run.md
      - methods.md
      - own-methods.md
      - optimisation.md
      - asynchronous.md
      - training.md
      - links.md
      - studies.md
      - forecasts.md
      - python.md
      - clusters.md
      - checkpoints.md
      - timing.md
  - Reference:
      - cost.md
      - formats.md
      - results.md
      - theory.md
      - api.md
      - measurements.md
      - development.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            heading_level: 3
            show_source: false
            filters: ["!^_"]
