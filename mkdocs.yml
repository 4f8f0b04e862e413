# `sh run docs` gathers the pages in build/pages, and builds the site from them.
site_name: lmsolve
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false  # So that the site opens from disk, with no server.
theme:
  name: readthedocs
validation:
  anchors: warn
  nav:
    omitted_files: warn
nav:
  - README.md
  - docs/getting-started.md
  - docs/gallery.md
  - examples/README.md
  - Guide:
      - docs/fitting.md
      - docs/error-bars.md
      - docs/many-fits.md
      - docs/from-scipy.md
      - docs/statuses.md
      - docs/constraints.md
      - docs/nonlinear-constraints.md
      - docs/large-problems.md
      - docs/inexact-projections.md
      - docs/estimator.md
      - docs/complementarity.md
      - docs/paper.md
  - Reference:
      - docs/site/reference.md
      - docs/benchmarks.md
      - docs/algorithms.md
      - docs/architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warnings: false  # Types that a docstring leaves out are not needed to read it.
            filters: ["!^_", "^__call__$"]
            inherited_members: ["on"]
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
