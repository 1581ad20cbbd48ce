title: Finding Directions with a Smart Surface
author: The starlib authors
copyright: "2026"

exclude_patterns:
  - ".*"
  - _build
  - README.md
  - assignments
  - book/assignments  # holds solutions
  - book/results

execute:
  execute_notebooks: inline  # keeps the kernel alive for {eval} in the prose
  timeout: 300
  stderr_output: warn

parse:
  myst_enable_extensions: [colon_fence, deflist, dollarmath]

html:
  home_page_in_navbar: true

# The repository's address is found at build time: see booktools/repository.py.
repository:
  url: ""

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx.ext.mathjax
    - sphinx-mathjax-offline
    - sphinx_exercise
    - sphinx_proof
  local_extensions:
    booktools.extension: .
  recursive_update: true
  config:
    include_patterns: ["book/**"]
    language: en
    html_context: {default_mode: auto}
    html_domain_indices: false
    html_use_index: false
    html_title: Finding Directions with a Smart Surface
    html_theme_options:
      show_toc_level: 1
      search_bar_text: Search this book
      use_fullscreen_button: false
      navigation_with_keys: false  # the arrow keys belong to the sliders
    myst_heading_anchors: 3
    nb_execution_raise_on_error: true
    nb_execution_show_tb: true
    nb_eval_name_regex: ".+"
    nb_merge_streams: true
    nb_render_markdown_format: myst
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    autodoc_default_options: {members: true}
    autodoc_member_order: bysource
    autodoc_typehints: none  # the docstrings give types, with shapes and units
    autodoc_preserve_defaults: true
    default_role: code
    napoleon_use_ivar: true
    napoleon_use_param: false
    napoleon_use_rtype: false
    nitpick_ignore_regex: [["py:(class|obj|exc)", ".*"]]  # types from outside the book
    toc_object_entries: false
