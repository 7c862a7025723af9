site_name: nlsfp_jax
use_directory_urls: false  # so that the built site opens from disk too
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_pages.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90
            docstring_section_style: list
            # One entry may describe several arguments, as in "C, Q: As in `solve`".
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            members_order: source
            filters: ["!^_", "!^tree_"]

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Home: index.md
  - Guide:
      - recipes.md
      - fitting.md
      - sets.md
      - methods.md
      - derivatives.md
      - layers.md
      - batches.md
      - large.md
      - infeasible.md
      - troubleshooting.md
  - Notebooks:
      - notebooks/1_first_steps.md
      - notebooks/2_inverse_kinematics.md
      - notebooks/3_radiotherapy.md
      - notebooks/4_training_through_nearest.md
      - notebooks/5_split_variational_inequalities.md
      - notebooks/6_trajectory.md
      - notebooks/7_tomography.md
      - notebooks/8_steady_states.md
  - Reference:
      - At a glance: api.md
      - reference.md
      - benchmarks.md
  - Inside:
      - algorithm.md
      - architecture.md
