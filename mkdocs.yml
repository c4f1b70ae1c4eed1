site_name: torchvi
theme: readthedocs
nav:
  - index.md
  - solvers.md
  - convergence.md
  - gradients.md
  - sets.md
  - operators.md
  - lasso.md
  - recovery.md
  - qp.md
  - training.md
  - command.md
  - files.md
  - traffic.md
  - deployment.md
  - performance.md
  - papers.md
  - limits.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            # Classes and functions, and the members that are meant for users.
            filters:
              - "^([A-Z]|[hv]stack$)"
              - "^(forward|contains|distance|prox|adjoint|norm|to_dense|with_values)$"
              - "^(residual|proximity|iterates|schedule|solve|draw)$"
