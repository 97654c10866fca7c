site_name: spatlat
site_dir: build/manual
use_directory_urls: false
strict: true
validation: { omitted_files: warn, anchors: warn }
theme: { name: readthedocs, highlightjs: false }
extra_css: [manual.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            merge_init_into_class: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Quick start: index.md
  - Jobs:
      - A trial: trial.md
      - An image: image.md
      - A stack of images: stacks.md
      - Samples: samples.md
      - Regions: regions.md
      - A disease map: counts.md
      - Stations: stations.md
  - First steps:
      - Installing: installing.md
      - Coming from other packages: coming-from.md
  - Models:
      - Choosing a model: choosing.md
      - Models of grids: models.md
      - Models of points: points.md
      - Models of regions: weights.md
      - Models of panels: panels.md
  - Methods:
      - Fitting grids: methods.md
      - Covariates and kriging: gaps.md
      - Standard errors and tests: inference.md
      - The mathematics: maths.md
  - Files and pictures:
      - The command line: command-line.md
      - Tables: tables.md
      - Images and cubes: rasters.md
      - Vector files: vectors.md
      - Plots and reports: plots.md
      - Saved fits: saving.md
  - At scale:
      - Beyond memory: large.md
      - Many small grids: many.md
      - From C++: cpp.md
  - Reference:
      - Python interface: api.md
      - Benchmarks: benchmarks.md
      - Published results: published.md
      - Architecture: architecture.md
