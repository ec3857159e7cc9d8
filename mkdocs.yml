site_name: mpflow
site_description: The linear response of stochastic dynamics
theme: readthedocs
hooks: [docs/published.py]
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, show_bases: false, heading_level: 3, members_order: source}
markdown_extensions: [tables, pymdownx.superfences]
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - tutorial.md
  - Using it: [studies.md, estimators.md, choices.md, doubts.md, schemes.md, sde.md, particles.md]
  - Running it: [workflow.md, clusters.md, results.md, reference.md]
  - Evidence: [method.md, reproduction.md, performance.md]
  - Changing it: [extending.md, architecture.md]
