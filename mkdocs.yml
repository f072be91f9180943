site_name: robustmpc
use_directory_urls: false
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false  # the default fonts come from the network
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            extensions: [docs/own_defaults.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            filters: ["!^_"]
            merge_init_into_class: true
nav:
  - Start: index.md
  - Learn: [tutorial-robust.md, tutorial-qp.md, tutorial-process.md, tutorial-compare.md, tutorial-controller.md, tutorial-loop.md, tutorial-line.md, examples.md, notation.md]
  - Use: [own-system.md, solve.md, verify.md, disturbances.md, own-lmis.md, own-line.md, operations.md, benchmark.md]
  - Look up: [guarantees.md, cases.md, commands.md, api.md, compatibility.md]
  - Inside: [solver.md, performance.md, architecture.md]
  - The papers:
      - papers/README.md
      - papers/li2016.md
      - papers/li2017.md
      - papers/silvia2023.md
      - papers/farhi2019.md
      - papers/jin2022.md
