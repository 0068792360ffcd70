site_name: planktide
site_dir: build/site
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
plugins: [search]
markdown_extensions: [toc: {permalink: true}]
extra_css: [wrapping.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Guides: [guides/maps.md, guides/papers.md, guides/load-reductions.md, guides/releases.md]
  - validation.md
  - Reference:
      - reference/runs.md
      - reference/load-allocation.md
      - reference/counts.md
      - reference/writing-a-model.md
      - reference/rasters.md
      - reference/tables.md
      - reference/results.md
      - reference/options.md
      - reference/parameters.md
      - reference/variables.md
      - reference/python.md
  - Methods:
      - methods/models.md
      - methods/optimal-control.md
      - methods/transport.md
      - methods/calibration.md
      - methods/loads.md
      - methods/populations.md
  - scale.md
  - glossary.md
  - architecture.md
