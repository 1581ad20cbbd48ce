"""Give the site what JupyterLab has no markup for: numbered figures, and code in solutions."""

import html
import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform
from sphinx.util import logging
from sphinx_exercise.nodes import solution_node

LOGGER = logging.getLogger(__name__)
CAPTION_MARK = "Figure."
SLIDER_IMAGE = '<div class="explore"><img alt=""'


class ArrangeCells(SphinxTransform):
    """Join each code cell to the prose that belongs with it."""

    default_priority = 100  # before Sphinx numbers the figures

    def apply(self, **kwargs: Any) -> None:
        for cell in list(self.document.findall(nodes.container)):
            if cell.get("nb_element") != "cell_code":
                continue
            metadata = cell["cell_metadata"]
            pictures = _describe_pictures(cell, metadata.get("alt", ""))
            if pictures and not metadata.get("alt"):
                LOGGER.warning('This cell draws a figure; give it :alt: "...".', location=cell)
            captioned = pictures and _take_caption(cell)
            if "solution" in metadata.get("tags", []):
                _move_into_solution(cell)
            elif pictures and not captioned:
                LOGGER.warning(
                    f"Follow this cell with a paragraph that starts **{CAPTION_MARK}**",
                    location=cell,
                )


def _describe_pictures(cell: nodes.Element, alt: str) -> int:
    """Set the alt text of a cell's figures, with sliders or without, and count them."""
    images = list(cell.findall(nodes.image))
    for image in images:
        image["alt"] = alt
        image.attributes.pop("height", None)  # a fixed height would distort it on a phone
    sliders = [raw for raw in cell.findall(nodes.raw) if raw.astext().startswith(SLIDER_IMAGE)]
    for raw in sliders:
        raw[:] = [nodes.Text(raw.astext().replace('alt=""', f'alt="{html.escape(alt)}"', 1))]
    return len(images) + len(sliders)


def _take_caption(cell: nodes.Element) -> bool:
    """If a caption follows `cell`, make a figure of the two."""
    paragraph = cell.next_node(descend=False, siblings=True)
    if not isinstance(paragraph, nodes.paragraph):
        return False
    if not paragraph.astext().startswith(CAPTION_MARK):
        return False
    mark = paragraph.first_child_matching_class(nodes.strong) or 0
    output = cell.children[-1]
    assert isinstance(output, nodes.Element)
    caption = nodes.caption("", "", *paragraph.children[mark + 1 :])
    output[:] = [nodes.figure("", *output.children, caption)]
    paragraph.parent.remove(paragraph)
    return True


def _move_into_solution(cell: nodes.Element) -> None:
    solution = cell.previous_sibling()
    if not isinstance(solution, solution_node):
        LOGGER.warning("A solution cell must come straight after a {solution}.", location=cell)
        return
    cell.parent.remove(cell)
    solution.children[-1].append(cell)


def link_to_labels(app: Sphinx, doctree: nodes.document) -> None:
    """Let ``[text](page.md#label)`` reach any label, where MyST allows only headings' slugs."""
    slugs = app.env.metadata[app.env.docname].setdefault("myst_slugs", {})
    for name, explicit in doctree.nametypes.items():
        if explicit and (target := doctree.nameids.get(name)):
            slugs[name] = (0, target, name)


def link_to_api(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    """Link each ``sl.name`` or ``starlib.module.name`` in the prose to its entry in the API."""
    objects = app.env.domaindata["py"]["objects"]
    for literal in list(doctree.findall(nodes.literal)):
        name = re.sub(r"^sl\.", "starlib.", literal.astext())
        if "." in name and name in objects and not isinstance(literal.parent, nodes.reference):
            page = app.builder.get_relative_uri(docname, objects[name].docname)
            link = nodes.reference(internal=True, refuri=f"{page}#{objects[name].node_id}")
            literal.parent.replace(literal, link)
            link.append(literal)
