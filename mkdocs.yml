site_name: fastcast
site_description: Bias and error on the tensor-to-scalar ratio after CMB foreground cleaning
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/site/hooks.py]
watch: [README.md, CONTRIBUTING.md, fastcast]
extra_css: [site/style.css]
exclude_docs: |
  site/*.py
  __pycache__/
  comparisons/data/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site asks nothing of another host
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight, toc.follow]

nav:
  - Home: README.md
  - Tutorial: tutorial.md
  - How-to:
      - Your own experiment: own-experiment.md
      - A report for a proposal: report.md
      - Missions: missions.md
      - Choosing the options: options.md
      - Cut skies: cut-sky.md
      - Real instruments: instrument.md
      - Joining experiments: joined.md
      - Patches: patches.md
      - Domains and blind cleaning: domains.md
      - Cross-spectra: cross-spectra.md
      - Scans and design: studies.md
      - Using Python: python.md
      - Troubleshooting: troubleshooting.md
  - Reference:
      - Set-ups: setup.md
      - Files: files.md
      - API: api.md
      - Glossary: glossary.md
      - Performance: performance.md
  - Method:
      - Equations: method.md
      - Validation: validation.md
      - Comparisons: comparisons.md
      - Architecture: architecture.md
  - Contributing: CONTRIBUTING.md

markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's anchors
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/.]+' # so that `partial_sky` finds `options.partial_sky`
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            force_inspection: true # the set-up classes write their "Args" as they are imported
            extensions: [docs/site/api_members.py]
            docstring_options: { returns_multiple_items: false, returns_named_value: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_symbol_type_heading: true
            separate_signature: true
            show_bases: false
            show_source: false
