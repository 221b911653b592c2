site_name: async-topk
site_description: Find the top k candidates while buying few of their values.
hooks: [docs/site_hooks.py]
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_reference.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Start:
      - index.md
      - guides/reranking.md
      - guides/ranking.md
      - terms.md
  - Tasks:
      - queries.md
      - self-tuning.md
      - strategies.md
      - models.md
      - sources.md
      - prices.md
      - failures.md
      - caching.md
      - integrations.md
      - history.md
      - evaluating.md
      - cli.md
      - config.md
      - mock-server.md
  - Look up:
      - reference.md
      - benchmarks.md
      - contributing.md
  - Internals:
      - internals/architecture.md
      - internals/adaptive.md
      - internals/paper.md
