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
      - The command line: command-line.md
      - Reading files: reading-files.md
  - Model:
      - Choosing a model: choosing-a-model.md
      - Missing cells and transforms: preparing.md
      - Counts, ties and ratings: counts-and-ties.md
      - Factors: factors.md
      - Random effects: random-effects.md
      - Constraints: constraints.md
      - The skew part and GIPSCAL: planes.md
      - Biases and other variants: variants.md
      - Stacks of tables: three-way.md
      - Large tables: large-tables.md
  - Read a result:
      - Reading a solution: reading-a-solution.md
      - From a fit to a paper: results.md
      - Plots: plots.md
      - Rank and uncertainty: rank-and-uncertainty.md
      - Standard errors and tests: errors-and-tests.md
      - Saved fits: saved-fits.md
  - Verify:
      - Checking: checking.md
      - Is this the best fit?: proof.md
      - Simulation: simulation.md
  - Extend:
      - Extending: extending.md
      - A model of your own: own-models.md
      - Methods: methods.md
      - jit, vmap and derivatives: derivatives.md
  - Look up:
      - API: api.md
      - Reference: reference.md
      - Compiling, cores and devices: compiling.md
      - Performance: performance.md
      - The papers: papers.md
      - Architecture: architecture.md
