site_name: bidslin
site_description: Hierarchical linear models of task fMRI
# The built site can then be opened from disk, too.
use_directory_urls: false
hooks:
  - tools/site_pages.py
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # An interface's inputs are traits, and stand in no signature.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
markdown_extensions:
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - concepts.md
  - tutorial.md
  - How to:
      - report.md
      - corrections.md
      - other-preprocessing.md
      - realignment.md
  - Using it:
      - options.md
      - inputs.md
      - models.md
      - groups.md
      - voxelwise.md
      - outputs.md
      - running-again.md
      - containers.md
      - fitlins.md
  - Analyses:
      - analyses.md
      - adaptation.md
      - linearity.md
      - calcium.md
      - tsnr.md
  - Evidence:
      - methods.md
      - performance.md
  - Programming:
      - api.md
      - graphs.md
      - reference.md
      - architecture.md
      - contributing.md
