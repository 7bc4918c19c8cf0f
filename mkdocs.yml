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
  - How-to guides:
      - cookbook.md
      - data.md
      - constraints.md
      - choosing.md
      - differentiation.md
      - compilation.md
      - prox.md
      - optax.md
      - eigenvalues.md
      - plots.md
      - migrating.md
  - The methods:
      - bundle.md
      - smeared-gradient.md
      - curve-search.md
      - murray-overton.md
      - nearest-root.md
      - quasi-newton.md
      - interior-point.md
      - exact-finish.md
      - global-search.md
  - Reference:
      - reference.md
      - statuses.md
      - atoms.md
      - sparsity.md
      - calculus.md
      - glossary.md
      - benchmarks.md
      - architecture.md
