site_name: batchfit
site_dir: build/site
use_directory_urls: false  # so that the site also opens from a folder
exclude_docs: /site/
watch: [README.md, batchfit]

# The hook adds the home page and the reference, and orders the nav as the README's table does.
hooks: [docs/site/pages.py]

theme:
  name: material
  font: false  # or each page would fetch fonts from another host
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            allow_inspection: false
            docstring_style: null
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
