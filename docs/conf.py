import logging
import os
import re
import shutil
from pathlib import Path

from docutils.nodes import SkipNode
from latex2mathml.converter import convert

import gammapy_basil

project = "gammapy-basil"
author = "the gammapy-basil developers"
copyright = f"2026, {author}"
release = gammapy_basil.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.intersphinx", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "results"]
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]

# Gammapy's classes are linked if its manual can be reached. An empty GAMMAPY_DOCS does not try.
gammapy_docs = os.environ.get("GAMMAPY_DOCS", "https://docs.gammapy.org/2.1/")
intersphinx_mapping = {"gammapy": (gammapy_docs, None)} if gammapy_docs else {}
intersphinx_timeout = 10
logging.getLogger("sphinx.sphinx.ext.intersphinx").addFilter(
    lambda record: "failed to reach" not in str(record.msg)
)

# Sphinx reads only its own folder. The notebooks are stored without outputs, and run here.
HERE = Path(__file__).parent
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", dirs_exist_ok=True)
os.environ.pop("MPLBACKEND", None)  # which would keep their plots out of the pages
nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_output_stderr = "remove"
nb_merge_streams = True


def for_built_pages(app, name, source):
    """The pages' links are written for a clone. Here the tables are put in their places."""

    def table(link):
        text = (HERE / link[1]).read_text("utf-8").replace("](../", "](")
        return text.replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")

    source[0] = re.sub(r"^\[Table\]\((results/\w+\.md)\)$", table, source[0], flags=re.MULTILINE)
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def mathml(display):
    """Return a writer of formulae as MathML, which browsers show without a script from the web."""

    def visit(writer, node):
        writer.body.append(convert(node.astext().replace(r"\ln", r"\,\ln\,"), display=display))
        raise SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
    app.connect("source-read", for_built_pages)


html_math_renderer = "mathml"
html_theme = "pydata_sphinx_theme"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_title = project
html_sidebars = {"index": []}
html_theme_options = {"navbar_align": "left"}
