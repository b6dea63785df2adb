site_name: cat-gym
site_description: A Gymnasium environment for multidimensional computerized adaptive testing
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /repository/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from another site, so Pygments colours the code
  navigation_depth: 2
extra_css: [manual.css, code.css]

hooks: [docs/hooks.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: sphinx
            docstring_options: { warnings: false }  # tests/test_reference.py checks the arguments
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - Home: index.md
      - tutorial-rl.md
      - concepts.md
  - The problem:
      - problem.md
      - env.md
      - stops.md
      - posterior.md
  - Tasks:
      - tasks.md
      - new-banks.md
      - blueprints.md
      - cohorts.md
  - Leaderboard:
      - leaderboard.md
      - benchmarks.md
      - comparing.md
      - results.md
      - speed.md
  - Algorithms:
      - training.md
      - algorithms/baselines.md
      - deep-sets-dqn: algorithms/deep-sets-dqn.md
      - algorithms/stock.md
      - evolution: algorithms/evolution.md
      - dqn: algorithms/dqn.md
      - lookahead: algorithms/lookahead.md
      - value-lookahead: algorithms/value-lookahead.md
      - algorithms/planner.md
      - algorithms/planning.md
  - Extending:
      - Your own parts: extending.md
      - libraries.md
  - Psychometrics:
      - tutorial-psychometrics.md
      - banks.md
      - files.md
      - marking.md
      - calibration.md
      - real-answers.md
      - live.md
      - serving.md
      - examples.md
  - Reference:
      - Overview: api.md
      - cat_gym: reference/cat_gym.md
      - cat_gym.agents: reference/agents.md
      - cat_gym.baselines: reference/baselines.md
      - cat_gym.benchmark: reference/benchmark.md
      - cat_gym.planning: reference/planning.md
      - cat_gym.stops: reference/stops.md
      - cat_gym.wrappers: reference/wrappers.md
      - Formats and upgrading: formats.md
      - architecture.md
      - Contributing: repository/CONTRIBUTING.md
