site_name: torch_mt
site_description: A PyTorch denoiser that learns the manifold of clean signals from noisy samples alone
strict: true
use_directory_urls: false  # so that the site also opens from a folder
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.betterem  # leaves the stars of [N, *shape] alone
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
            docstring_section_style: list
            filters: ["!^_", "!extra_state$"]
            group_by_category: false
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - guides/choosing.md
      - guides/series.md
      - guides/images.md
      - guides/tables.md
      - guides/noise.md
      - guides/loops.md
      - guides/inverse.md
      - guides/parameters.md
      - guides/events.md
      - guides/tensorboard.md
      - guides/gpu.md
      - guides/scaling.md
  - The method:
      - method/traversal.md
      - method/learning.md
      - method/noise.md
      - method/windows.md
      - Inverse problems: method/inverse.md
      - method/alignment.md
  - Results:
      - benchmarks.md
      - paper.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/files.md
      - reference/installation.md
      - architecture.md
