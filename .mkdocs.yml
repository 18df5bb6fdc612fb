site_name: pymc-xbx
docs_dir: docs
site_dir: site
use_directory_urls: false # so that the site also works when opened from a disk
exclude_docs: hooks/
theme:
  name: material
  font: false # the default fonts come from the network
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.integrate]
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
hooks:
  - docs/hooks/examples.py
  - docs/hooks/formulas.py
  - docs/hooks/notebooks.py
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - markdown-exec:
      ansi: "off"
      languages: [python]
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false # a PyMC distribution takes its parameters in dist
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Guide:
      - index.md
      - guide/data.md
      - guide/effects.md
      - guide/checking.md
      - guide/families.md
      - guide/comparing.md
      - guide/groups.md
      - guide/trial.md
      - guide/maximum-likelihood.md
      - guide/experiments.md
      - guide/surveys.md
      - guide/curves.md
      - guide/priors.md
      - guide/planning.md
      - guide/scikit-learn.md
      - guide/saving.md
  - Reference:
      - Models:
          - reference/model.md
          - reference/families.md
          - reference/inflated.md
          - reference/mixtures.md
          - reference/recording.md
          - reference/formulas.md
          - reference/smooths.md
          - reference/data.md
          - reference/priors.md
      - Fitting:
          - reference/sampling.md
          - reference/maximum-likelihood.md
          - reference/refits.md
          - reference/saved-fits.md
          - reference/limits.md
          - reference/pymc.md
      - Results:
          - reference/effects.md
          - reference/checks.md
          - reference/plots.md
          - reference/groups.md
      - Look-up:
          - api.md
          - reference/from-r.md
          - changelog.md
          - reference/contributing.md
  - Evidence:
      - Studies and benchmarks:
          - evidence/families.md
          - evidence/defaults.md
          - evidence/studies.md
          - evidence/refits.md
          - evidence/performance.md
          - evidence/numerics.md
      - Notebooks:
          - notebooks/01_quickstart.md
          - notebooks/02_checks_and_loo.md
          - notebooks/03_inflation_and_mixtures.md
          - notebooks/04_loss_aversion.md
          - notebooks/05_reading_skills.md
          - notebooks/06_gallery.md
          - notebooks/07_panel.md
          - notebooks/08_recorded.md
