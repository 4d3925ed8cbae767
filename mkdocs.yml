site_name: jaxband
site_description: Simultaneous confidence bands for the gradient lines of a density, in JAX
copyright: MIT licence
strict: true
use_directory_urls: false # so that pages also open from the disk; search needs a server
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, jaxband, notebooks]
exclude_docs: |
  *.py
  /site/

nav:
  - Overview: index.md
  - Installing: install.md
  - Upgrading: CHANGELOG.md
  - Tutorial: notebooks/1_tutorial.md
  - Worked analyses:
      - A learned projection: notebooks/7_projection.md
      - Cell populations: notebooks/2_cells.md
      - An MCMC posterior: notebooks/3_posterior.md
      - Wind: notebooks/4_wind.md
      - A sampling design: notebooks/5_design.md
      - A molecule's landscape: notebooks/6_molecule.md
  - Guide:
      - Is it the right tool?: alternatives.md
      - Your data: data.md
      - Clusters: clusters.md
      - Shares, barriers and paths: landscape.md
      - Your own densities: ensembles.md
      - Gradients and tuning: gradients.md
      - Speed: speed.md
      - Troubleshooting: troubleshooting.md
  - Statistics:
      - Coverage: coverage.md
      - The default band: adaptive.md
      - How clusters are found: modes.md
      - The landscape's intervals: intervals.md
      - The paper's methods: methods.md
  - API: # its topics are added from the table in api.md
      - All topics: api.md
  - Reference:
      - Glossary: glossary.md
      - Bibliography: bibliography.md
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md

theme:
  name: null
  custom_dir: docs/site/theme
  static_templates: [search.html]
hooks:
  - docs/site/pages.py
  - docs/site/reference.py
  - docs/site/formulas.py
  - docs/site/layout.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 72
            show_labels: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false # a class lists the arguments of its fields

markdown_extensions:
  - attr_list
  - admonition
  - pymdownx.details
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
      toc_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
