site_name: etlgym
site_description: A Gymnasium environment and benchmark for event-triggered control and online learning
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
  palette:
    primary: blue grey
extra_css: [site.css]

hooks: [scripts/docs/site_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: {warn_missing_types: false}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Leaderboard: leaderboard/tables.md
  - How to:
      - Write a policy: policies.md
      - Evaluate and tune: evaluation.md
      - Make a paper's table and figures: reports.md
      - Sweep a price or a parameter: sweeps.md
      - Use the general policy: general.md
      - Train a network: training.md
      - Use other RL tools: tools.md
      - Submit to the leaderboard: submitting.md
      - Bring your own robot: own-robot.md
      - Give a plant as equations: equations.md
      - Bring your own controller: controller.md
      - Give a motion: motions.md
      - Model a network: networks.md
      - Calibrate a task: calibration.md
      - Run outside the simulator: node.md
  - Reference:
      - Glossary: glossary.md
      - Environment: environment.md
      - Tasks: tasks.md
      - Fleets: fleet.md
      - Options: options.md
      - Method: method.md
      - Envelope and shield: envelope.md
      - Python API: api.md
      - Command line: commands.md
      - Formats: formats.md
      - Performance: performance.md
      - Development: development.md
