site_name: deepxde-misspec
theme: readthedocs
strict: true
nav:
  - index.md
  - when.md
  - diagnose.md
  - ode.md
  - hidden.md
  - tutorial.md
  - network.md
  - pde.md
  - how/driven.md
  - how/runs.md
  - how/subjects.md
  - how/partial.md
  - how/noise.md
  - how/hypotheses.md
  - pytorch.md
  - splines.md
  - choosing.md
  - warnings.md
  - mechanisms.md
  - method.md
  - integrator.md
  - measured.md
  - paper.md
  - performance.md
  - storage.md
  - glossary.md
  - reference.md
  - architecture.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
