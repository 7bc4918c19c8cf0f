site_name: nsjax
site_description: Derivatives, proximal points and solvers for JAX functions with kinks
strict: true
theme:
  name: readthedocs
extra_css:
  - tables.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 2
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
markdown_extensions:
  - tables
  - fenced_code
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - cookbook.md
  - From a formula:
      - calculus.md
      - prox.md
      - optax.md
  - One variable:
      - nearest-root.md
      - murray-overton.md
      - global-search.md
  - Minimising:
      - choosing.md
      - constraints.md
      - data.md
      - differentiation.md
      - atoms.md
      - interior-point.md
      - descent.md
      - eigenvalues.md
  - Reference:
      - reference.md
      - statuses.md
      - compilation.md
      - benchmarks.md
      - architecture.md
