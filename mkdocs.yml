# Zensical builds the site from this file.
site_name: gym-bincover
site_description: A Gymnasium environment for online bin covering

theme:
  font: false # so that the site asks no other server for anything
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [tables.css]

nav:
  - Overview: index.md
  - Train and compare policies:
      - tutorial.md
      - environment.md
      - training.md
      - policies.md
      - evaluation.md
      - benchmark.md
      - extending.md
      - worst-case.md
  - Proofs:
      - bounds.md
      - guarantees.md
  - Run a packing line:
      - packing-line.md
      - files.md
  - Reference:
      - api.md
      - moves-view.md
      - glossary.md
      - performance.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
