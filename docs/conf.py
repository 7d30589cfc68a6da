"""Settings for ``make docs``."""

import sys
from pathlib import Path

from pennylane_qndm import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "pennylane-qndm"
release = __version__
extensions = ["examples", "myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
