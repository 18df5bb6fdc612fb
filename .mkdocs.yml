site_name: pymc-xbx
docs_dir: docs
site_dir: site
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false  # a PyMC distribution takes its parameters in dist
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - model.md
  - data.md
  - recording.md
  - priors.md
  - results.md
  - checking.md
  - families.md
  - inflated.md
  - mixtures.md
  - groups.md
  - trial.md
  - maximum-likelihood.md
  - pymc.md
  - from-r.md
  - numerics.md
  - performance.md
  - studies.md
  - contributing.md
  - api.md
