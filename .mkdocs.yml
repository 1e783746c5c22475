site_name: jaxdedicom
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false # The site loads nothing from elsewhere.
  features: [navigation.sections, content.code.copy]

hooks: [docs/site_hooks.py]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # Several parameters may share one description, and a name need not repeat its type.
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Migration between US states: us-migration.md
      - Coming from R: coming-from-r.md
      - Choosing a model: choosing-a-model.md
      - The command line: command-line.md
  - Data:
      - Reading files: reading-files.md
      - Transforming a table: transforms.md
      - Missing cells: missing-cells.md
      - Large tables: large-tables.md
  - Models:
      - Counts and ties: counts-and-ties.md
      - Factors: factors.md
      - Random effects: random-effects.md
      - Overdispersion and ratings: fitted-losses.md
      - Standard errors and tests: errors-and-tests.md
      - Constraints: constraints.md
      - The skew part: skew.md
      - GIPSCAL: gipscal.md
      - Biases and two domains: biases.md
      - Stacks of tables: three-way.md
      - MINRES: minres.md
  - Results:
      - Reading a solution: reading-a-solution.md
      - From a fit to a paper: results.md
      - Plots: plots.md
      - Rank and uncertainty: rank-and-uncertainty.md
      - Degenerate fits: degenerate-fits.md
      - Checking: checking.md
      - Is this the best fit?: proof.md
      - Saved fits: saved-fits.md
  - Experiments:
      - Methods: methods.md
      - Simulation: simulation.md
      - jit, vmap and derivatives: derivatives.md
      - Cores and devices: cores-and-devices.md
      - Extending: extending.md
      - A model of your own: own-models.md
      - Compiling: compiling.md
  - Reference:
      - API: api.md
      - Reference: reference.md
      - Performance: performance.md
      - The papers: papers.md
      - Architecture: architecture.md
