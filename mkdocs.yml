site_name: aiida-lowgw
site_dir: build/site
strict: true
exclude_docs: "*.py"
validation:
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Which method?: which_method.md
  - How to:
      - Screen a set: screening.md
      - Converge and benchmark: studies.md
      - Query, plot and publish: database.md
      - evGW: evgw.md
      - Core levels: core_levels.md
      - Optical spectra: excitations.md
      - Assign a spectrum: assignment.md
      - Solvents, charges, heavy elements: environment.md
      - Use a cluster: clusters.md
  - Look up:
      - Inputs and settings: usage.md
      - Commands and Python: reference.md
      - Warnings and exit codes: troubleshooting.md
  - Background:
      - Method: method.md
      - Accuracy: accuracy.md
      - Reproducing the paper: paper.md
      - Performance: performance.md
      - Phosphorene sheets: phosphorene.md
  - For contributors:
      - Contributing: contributing.md
      - Architecture: architecture.md
