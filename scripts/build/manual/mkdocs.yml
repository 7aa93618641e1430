# The manual as a web site. scripts/build/manual.sh builds it.
site_name: ssvm-torch
docs_dir: ../../../docs
site_dir: ../../../build/manual
use_directory_urls: false  # so that it can be read from disk
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
hooks: [pages.py]
validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../../..]
          options:
            extensions: [examples.py]
            docstring_section_style: list
            # tests/docs/test_docstrings.py checks the arguments.
            docstring_options: {warnings: false, returns_multiple_items: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
