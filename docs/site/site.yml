# The settings of Zensical, for build.py.
site_name: moeahv_jax
site_description: Exact, batched, differentiable hypervolume and the algorithms it guides, in JAX

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]

markdown_extensions:
  - formulas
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

# A folder stands for its pages.
nav:
  - Getting started:
      - Home: index.md
      - install.md
      - guide.md
      - terms.md
      - pymoo.md
      - Examples: examples/
  - Tasks:
      - tasks/many-seeds.md
      - tasks/many-populations.md
      - tasks/hv-loss.md
      - tasks/pareto-set.md
      - tasks/outer-loop.md
      - tasks/network.md
      - tasks/simulator.md
      - tasks/comparing.md
      - tasks/choosing.md
      - tasks/paper.md
  - Reference:
      - All names: reference.md
      - Docstrings: api/
      - problems.md
      - test-problems.md
      - algorithms.md
      - building.md
      - running.md
      - reuse.md
      - indicators.md
      - gradients.md
      - transformations.md
      - commands.md
      - accelerators.md
      - formats.md
      - performance.md
      - quality.md
      - Measurements: results/
      - citing.md
      - changelog.md
  - Internals:
      - contributing.md
      - architecture.md
      - methods.md
      - kernels.md
