site_name: torchpatch
site_description: Fast, differentiable patch-based image denoisers for PyTorch
strict: true
use_directory_urls: false  # so that links work when the manual is opened from disk
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: scripts/
hooks: [docs/scripts/formulas.py]
extra_css: [manual.css]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_options: {warn_missing_types: false}
nav:
  - Start here: index.md
  - Guides:
      - Clean my files: clean-files.md
      - Stacks, volumes and video: stacks.md
      - MRI, radar, ultrasound and thermal frames: instruments.md
      - Undo a blur: deblurring.md
      - Put a filter in my network: in-a-network.md
      - Adapt to your own data: adapt.md
      - Train on your own data: training.md
      - Compare denoisers: evaluate.md
      - Train with no clean image: noisy-only.md
      - Write your own denoiser: own-denoiser.md
      - Plug and play: plug-and-play.md
  - Methods:
      - WienerNet, the default: wiener-net.md
      - Non-local means: nlm.md
      - The non-local block: nonlocal-block.md
      - WDM and the W-score: wdm.md
      - CAWF and AWF: cawf.md
      - RCR: rcr.md
      - The cascades: cascade.md
  - Reference:
      - The command line and denoise: command-line.md
      - Files: files.md
      - Limits: limits.md
      - Real noise: real-noise.md
      - Scientific frames: scientific-frames.md
      - Denoisers as layers: layers.md
      - GPUs and torch's modes: gpu.md
      - Losses and tuning: losses.md
      - The whiteness functions: whiteness.md
      - Training reference: training-reference.md
      - Glossary: glossary.md
      - Figures: figures.md
      - API: api.md
      - Development: development.md
