"""A report's content as one HTML page that needs no other file."""

import base64
from importlib import resources

import jinja2
from markupsafe import Markup

from episim_jax.model.model import Model
from episim_jax.reports.content import Block, Finding, Picture, ReportTable, Section
from episim_jax.reports.figures import rendered
from episim_jax.support.escaping import printable
from episim_jax.support.tables import html_table
from episim_jax.support.version import __version__

_MOST_ROWS = 40


def page(
    model: Model, setting: str, findings: list[Finding], lead: list[Block], sections: list[Section]
) -> str:
    """The page. `setting` says which values it is for, and `lead` stands under the findings."""
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda x: printable(x) if type(x) is str else x,
    )
    environment.filters |= {
        "table": _table,
        "image": _image,
        "kind": lambda block: type(block).__name__,
        # The typesetter has escaped the names.
        "mathml": lambda formula: Markup(formula.mathml),
    }
    folder = resources.files(__package__)
    template = environment.from_string(folder.joinpath("page.html.j2").read_text("utf-8"))
    return template.render(
        css=Markup(folder.joinpath("page.css").read_text("utf-8")),
        model=model.structure,
        setting=setting,
        findings=findings,
        lead=lead,
        sections=sections,
        version=__version__,
    )


def _table(table: ReportTable) -> Markup:
    caption, rows = table.caption, table.rows
    if len(rows) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(rows)} rows; --files writes all."
    return Markup(html_table(table.columns, rows[:_MOST_ROWS], caption=caption, text=table.text))


def _image(picture: Picture) -> dict[str, object]:
    """As an image, a figure's text and names cannot act on the page or clash with another's."""
    content = base64.b64encode(rendered(picture.figure, "svg")).decode()
    width, height = (round(96 * inches) for inches in picture.figure.get_size_inches())
    return {"src": f"data:image/svg+xml;base64,{content}", "width": width, "height": height}
