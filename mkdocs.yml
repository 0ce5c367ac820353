# `make docs` builds the manual into build/site. The hooks in docs/hooks add the files that lie outside docs/.
site_name: marl-grid
site_description: Train and stress-test reinforcement-learning controllers of microgrids
site_dir: build/site
use_directory_urls: false  # The pages also open from a folder, without a server.
strict: true
exclude_docs: /hooks/
watch: [marl_grid, experiments, examples, CONTRIBUTING.md]

theme:
  name: material
  font: false  # The theme's fonts would come from another host.
  features: [navigation.sections, navigation.tabs, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: teal}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal}

extra_css: [wide.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub does

hooks:
  - docs/hooks/repository.py
  - docs/hooks/api.py
  - docs/hooks/commands.py
  - docs/hooks/one_host.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_style: auto

# A pattern stands for the pages that match it and are not listed yet.
nav:
  - Home: index.md
  - Your site:
      - tutorial.md
      - scenarios.md
      - data.md
      - tariffs.md
      - evaluating.md
      - baselines.md
      - stress-testing.md
      - survival.md
      - sizing.md
      - networks.md
      - guard.md
      - deployment.md
  - Your method:
      - research.md
      - training.md
      - gradient.md
      - hardening.md
      - seeds.md
      - searches.md
      - methods.md
      - environments.md
      - controllers.md
      - components.md
      - python.md
  - Your cluster:
      - cluster.md
  - Results:
      - results.md
      - speed.md
      - Experiments:
          - ../experiments/*/README.md
  - Reference:
      - glossary.md
      - reference/commands.md
      - reference/api.md
      - reference/scenario.md
      - reference/files.md
      - papers.md
      - For a method or a cluster:
          - reference/training.md
          - reference/algorithms.md
          - reference/seeds.md
          - reference/searches.md
          - reference/methods.md
          - reference/environments.md
          - reference/controllers.md
          - reference/components.md
          - reference/cluster.md
      - For a site:
          - reference/*.md
  - Contributing:
      - ../CONTRIBUTING.md
      - architecture.md
