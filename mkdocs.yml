site_name: jaxtaufe
site_description: Huge ensembles of stochastic reaction networks in fast random environments
# Pages end in .html, so that the site also opens from a folder.
use_directory_urls: false
hooks: [scripts/docs_site.py]
watch: [README.md, jaxtaufe]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The reader's own fonts, so that no page needs the network.
  font: false
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: { icon: material/weather-night, name: Dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: { icon: material/weather-sunny, name: Light colours }
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - navigation.top
    - search.highlight

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      enable_inventory: false
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [dataclasses, "scripts/docs_site.py:HidePrivateNames"]
            inherited_members: true
            separate_signature: true
            show_root_heading: true
            # Bases and sources would name private modules.
            show_bases: false
            show_source: false
            show_labels: false
            show_attribute_values: false
            docstring_options: { warn_missing_types: false }

# The hook makes index.md from the README, and fills in "Reference" from the docstrings.
nav:
  - Start:
      - Overview: index.md
      - guide.md
  - Build a model:
      - models.md
      - environments.md
      - Events and outputs: events.md
      - sbml.md
      - bionetgen.md
      - Lifting: lifting.md
  - Simulate:
      - simulating.md
      - The default method: auto.md
      - Naming a method: methods.md
      - taufe2 and its step: taufe2.md
      - files.md
      - scaling.md
  - Analyse:
      - statistics.md
      - first-passage.md
      - gradients.md
      - fitting.md
  - Check:
      - check.md
      - master-equation.md
      - accuracy.md
      - speed.md
      - paper.md
      - The report of one run: paper/report.md
  - Reference:
      - Every name: reference.md
      - command.md
  - Design notes:
      - architecture.md
      - engine.md
      - design/taufe2.md
      - design/choice.md
      - design/methods.md
      - design/averaging.md
      - design/statistics.md
      - design/gradients.md
      - design/master-equation.md
      - design/docs.md
