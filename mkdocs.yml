site_name: agp_jax
site_description: Bayesian additive Gaussian process regression in JAX
site_dir: build/site
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the reader's own fonts, so that the site needs no network
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
hooks: [docs/typeset.py]
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - install.md
  - Tutorial: tutorial.md
  - Guides:
      - selection.md
      - exposures.md
      - simulator.md
      - outcomes.md
      - Many rows: scale.md
      - steps.md
      - gpu.md
  - Look up:
      - results.md
      - warnings.md
      - data.md
      - command-line.md
      - file-format.md
      - compiling.md
      - glossary.md
  - Reference:
      - api.md
      - reference-estimators.md
      - reference-posterior.md
      - reference-jax.md
  - Background:
      - model.md
      - samplers.md
      - benchmarks.md
      - contributing.md
