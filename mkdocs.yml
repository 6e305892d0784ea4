site_name: ctjax
site_description: Cosmological phase transitions in JAX
theme:
  name: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - concepts.md
  - models.md
  - bounce.md
  - transitions.md
  - prefactor.md
  - cosmology.md
  - walls.md
  - signals.md
  - sphalerons.md
  - two-loops.md
  - scans.md
  - fits.md
  - command-line.md
  - statuses.md
  - jax.md
  - cosmotransitions.md
  - numpy.md
  - benchmarks.md
  - architecture.md
  - api.md
