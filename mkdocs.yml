site_name: moeahv_jax
site_description: Exact, batched, differentiable hypervolume and the algorithms it guides, in JAX
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site/pages.py, docs/site/formulas.py]
watch: [moeahv_jax, examples, README.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site/style.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$"]
            docstring_options: {returns_named_value: false, returns_multiple_items: false}
            docstring_section_style: list
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# docs/site/pages.py adds the pages under Docstrings and Examples.
nav:
  - Home: index.md
  - Using it:
      - Terms: terms.md
      - Guide: guide.md
      - Notebook: examples/trade_off.md
      - Problems: problems.md
      - Algorithms: algorithms.md
      - Networks: networks.md
      - Building an algorithm: building.md
      - Running: running.md
      - Reuse: reuse.md
      - Indicators: indicators.md
      - Gradients: gradients.md
      - Studies: studies.md
      - Accelerators: accelerators.md
      - File formats: formats.md
  - Evidence:
      - MOEA-HV+: moea-hv-plus.md
      - Reproduction: reproduction.md
      - Performance: performance.md
      - Citing: citing.md
  - Reference:
      - All names: reference.md
      - Docstrings: []
      - Examples: []
  - Maintaining it:
      - Contributing: contributing.md
      - Architecture: architecture.md
      - Kernels: kernels.md
