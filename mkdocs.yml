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
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_reference.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

# site_hooks.py makes these pages, and others link to them.
not_in_nav: |
  examples/
  flights.md

nav:
  - Start:
      - Overview: index.md
      - guides/reranking.md
      - guides/ranking.md
      - terms.md
  - Rerank passages:
      - reranker.md
      - judges.md
      - integrations.md
      - serve.md
  - Rank by any attributes:
      - queries.md
      - deadlines.md
      - sources.md
      - models.md
  - Save money:
      - self-tuning.md
      - strategies.md
      - prices.md
      - caching.md
      - history.md
      - evaluating.md
  - Run it:
      - failures.md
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
      - internals/passages.md
      - internals/paper.md
