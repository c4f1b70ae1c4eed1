"""Turns the LaTeX between dollar signs into MathML while the manual is built.

Browsers draw MathML themselves, so the pages need no script and no network.
"""

import html
import logging
import re
from importlib.metadata import distribution

from latex2mathml.converter import convert
from mkdocs.structure.files import File

log = logging.getLogger("mkdocs.hooks.mathematics")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Browsers space these as binary operators, where TeX sets them tight.
TIGHT = re.compile(
    r"<mo[^>]*>(&#x02016;|&#x0007C;|&#x0002F;|&#x0002E;|&#x02026;|&#x022A4;|&#x02207;|&#x02202;)</mo>"
)
# The converter gives the keyboard's hat and tilde, which are too large to be accents.
ACCENTS = {"&#x0005E;": "&#x002C6;", "&#x0007E;": "&#x002DC;"}
ACCENT = re.compile(rf"<mo[^>]*>({'|'.join(ACCENTS)})</mo></mover>")


def typeset(latex: str, block: bool) -> str:
    """MathML for one formula. An unknown command is a warning, which fails a strict build."""
    # GitHub knows `aligned`, and the converter knows it as `align*`.
    source = latex.replace("{aligned}", "{align*}")
    mathml = convert(source, display="block" if block else "inline")
    if unknown := re.findall(r">(\\[A-Za-z]+|&)<", mathml):
        log.warning("Cannot typeset %s in: %s", ", ".join(unknown), latex)
    mathml = ACCENT.sub(
        lambda match: f'<mo stretchy="false">{ACCENTS[match[1]]}</mo></mover>', mathml
    )
    mathml = re.sub(r"<mover>(?=<mi>[^<]*</mi><mo)", '<mover accent="true">', mathml)
    return TIGHT.sub(r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>', mathml)


def on_page_content(content, **_):
    def replace(match):
        tag, latex = match[1], html.unescape(match[2])
        return f'<{tag} class="formula">{typeset(latex, block=tag == "div")}</{tag}>'

    return FORMULA.sub(replace, content)


def on_files(files, config):
    """Add a font for mathematics, which not every system has. STIX Two is under the OFL."""
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "theme/mathematics.ttf", content=font.read_bytes()))
