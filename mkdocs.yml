site_name: jaxmc
theme:
  name: material
  font: false
nav:
  - index.md
  - measures.md
  - paths.md
  - numpy.md
  - methods.md
  - jumps.md
  - search.md
  - bayes.md
  - beyond.md
  - gradients.md
  - losses.md
  - extending.md
  - results.md
  - error-bars.md
  - compilation.md
  - speed.md
  - devices.md
  - migrating.md
  - reference.md
  - contributing.md
validation:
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
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
