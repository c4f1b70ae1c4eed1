site_name: torchvi
site_description: Batched, differentiable variational inequalities for PyTorch
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/layer.md
      - tutorials/signals.md
      - tutorials/lightning.md
  - Guide:
      - Pose a problem:
          - lasso.md
          - sparse.md
          - total_variation.md
          - qp.md
          - entropy.md
          - cvxpy.md
          - solvers.md
          - equilibrium.md
          - sets.md
          - operators.md
          - traffic.md
      - Trust the answer:
          - convergence.md
          - gradients.md
      - Train:
          - recovery.md
          - imaging.md
          - training.md
      - Use your data:
          - files.md
          - command.md
          - deployment.md
  - Gallery:
      - gallery/index.md # docs/tools/gallery.py adds a page for each example.
  - Reference:
      - reference/index.md
      - reference/torchvi.md
      - reference/problems.md
      - reference/solvers.md
      - reference/sets.md
      - reference/penalties.md
      - reference/operators.md
      - reference/layers.md
      - reference/training.md
      - reference/traffic.md
      - reference/io.md
      - reference/cvxpy.md
  - Background:
      - inside.md
      - papers.md
      - experiments.md
      - performance.md
      - limits.md
plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_labels: false
            show_bases: false
            line_length: 80
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            # Classes and functions, and the members that are meant for users.
            filters:
              - "^([A-Z]|[hv]stack$)"
              - "^(forward|contains|distance|prox|adjoint|norm|to_dense|with_values|from_kspace)$"
              - "^(residual|proximity|iterates|schedule|solve|draw)$"
  - offline
hooks:
  - docs/tools/mathematics.py
  - docs/tools/gallery.py
  - docs/tools/reference.py
  - docs/tools/offline_search.py
exclude_docs: /tools/
watch: [examples, torchvi]
theme:
  name: material
  font: false # The built pages fetch nothing from the network.
  icon:
    logo: material/vector-intersection
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
      toggle: { icon: material/weather-night, name: Switch to the dark theme }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
      toggle: { icon: material/weather-sunny, name: Switch to the light theme }
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - navigation.top
    - search.highlight
    - toc.follow
extra_css: [theme/manual.css]
markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
