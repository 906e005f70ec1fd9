"""How Sphinx builds the site: the pages of this folder, and a reference from the docstrings."""

project = html_title = "Semikhorn"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False

# Links to headings are written as GitHub spells them, so that the pages work there too.
myst_heading_anchors = 4
highlight_language = "text"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
# The docstrings give shapes where types would stand, and those are no links.
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
