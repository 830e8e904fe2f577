# `make docs` builds the manual as a site that loads nothing from the network.
site_name: stream-cred
site_dir: build/site
use_directory_urls: false  # so that its pages also open from the disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme would fetch its fonts from Google
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

hooks: [scripts/formulas.py]
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # A model's parameters are pydantic fields, which stand in no signature.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Tutorial: start/tutorial.md
      - start/concepts.md
      - upgrading.md
  - Guides:
      - guides/live-books.md
      - guides/replay.md
      - guides/reconciling.md
      - guides/embedding.md
      - guides/http.md
      - guides/spark.md
      - guides/choosing.md
      - guides/tariff.md
  - Kafka:
      - guides/kafka.md
      - guides/feeds.md
      - guides/kafka-deploying.md
      - guides/kafka-models.md
      - guides/kafka-rebuilding.md
      - guides/kafka-failures.md
  - Models:
      - Choosing a model: models/index.md
      - models/buhlmann-straub.md
      - models/dynamic.md
      - models/exact.md
      - models/sequential.md
      - models/hierarchical.md
      - models/regression.md
      - models/robust.md
      - models/spline.md
      - models/limited-fluctuation.md
      - models/compound.md
      - models/adjustments.md
      - models/valuation.md
      - models/tariff-fit.md
      - models/loadings.md
  - Reference:
      - reference/events.md
      - reference/commands.md
      - reference/python.md
      - reference/files.md
      - reference/store.md
      - reference/kafka-commits.md
      - reference/formats.md
  - Internals:
      - internals/architecture.md
      - internals/adding-a-model.md
      - internals/performance.md
