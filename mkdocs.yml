site_name: rgnp-fast
site_dir: build/site
theme: readthedocs
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            # One line of a docstring may describe several arguments.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - index.md
  - Modules: [modules.md, backends.md]
  - Problems: [tutorial.md, pumping_test.md, examples/README.md, problems.md, emulators.md, convergence.md, readings.md, answers.md, data.md, files.md, solver.md]
  - Parts: [heat_sink.md, parts.md, flow.md]
  - Reference: [python.md, api.md, cli.md, settings.md, yardsticks.md, accuracy.md, speed.md, design.md, CONTRIBUTING.md]
