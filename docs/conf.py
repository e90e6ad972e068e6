"""The site: `sphinx-build -EW -c docs . build/site`, from the repository's root.

The root is the source folder, so that a relative link means the same here and on a git host.
"""

import logging
import shutil

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import pqc_embed

project = "pqc_embed"
copyright = "2026, The pqc_embed developers"
release = pqc_embed.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
default_role = "literal"
smartquotes_action = "D"  # Dashes only: quoted words are mostly Python strings.

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # Notebooks are stored with their outputs, and .ci/examples.py runs them.
nb_merge_streams = True

add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
logging.getLogger("qiskit").setLevel(logging.WARNING)  # The theme turns on all INFO messages.

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False

# It follows the README, where a git host would show it as code.
CONTENTS = """
```{toctree}
:caption: Manual
:hidden:

docs/method
docs/estimators
docs/tables
docs/training
docs/gradients
docs/benchmark
docs/devices
docs/shots
docs/noise
docs/chips
docs/vendors
docs/qiskit
docs/blocks
docs/own-circuits
docs/simulator
docs/cost
docs/files
```

```{toctree}
:caption: Measurements
:hidden:

docs/measurements/index
docs/measurements/accuracy
docs/measurements/chip
docs/measurements/speed
docs/measurements/gradients
docs/measurements/shots
```

```{toctree}
:caption: Background
:hidden:

docs/coming-from
docs/paper
docs/correctness
docs/architecture
docs/contributing
```

(notebooks)=
## Notebooks

```{toctree}
:caption: Notebooks
:glob:
:maxdepth: 1

notebooks/*
```

```{toctree}
:caption: Reference
:hidden:

docs/api
docs/reference/circuits
docs/reference/devices
docs/reference/estimators
docs/reference/training
docs/reference/special-cases
docs/reference/refusals
docs/reference/formats
```
"""


def add_contents(app, name, source):
    if name == root_doc:
        source[0] += CONTENTS


def add_index(app, error):
    if not error and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def name_defaults(app, what, name, obj, options, signature, returns):
    return signature and signature.replace(repr(pqc_embed.hadamard_test), "hadamard_test"), returns


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so equations need no script and no network."""
    translator.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
    app.connect("autodoc-process-signature", name_defaults)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
