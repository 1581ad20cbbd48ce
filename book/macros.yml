# The book's notation macros. JupyterLab cannot read this file, so every name here is one that
# its typesetter, KaTeX, already knows with the same meaning. This teaches them to the site.
R: '\mathbb{R}'
Complex: '\mathbb{C}'
argmin: '\operatorname*{arg\,min}'
argmax: '\operatorname*{arg\,max}'
