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
# Patterns in the converter's output, and what makes a browser set them as TeX would.
ADJUSTMENTS = {
    # ‖ | / . … ⊤ ∇ ∂ are not binary operators, and take no space.
    r"<mo[^>]*>(&#x0(?:2016|007C|002F|002E|2026|22A4|2207|2202);)</mo>": (
        r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>'
    ),
    # Nor is a minus after = ( , ≤ or ≥.
    r"(&#x0(?:003D|0028|002C|2264|2265);</mo>)<mo>(?=&#x02212;)": r'\1<mo form="prefix">',
    # The keyboard's hat and tilde are too large to be accents.
    r"<mo[^>]*>&#x0005E;</mo></mover>": '<mo stretchy="false">&#x002C6;</mo></mover>',
    r"<mo[^>]*>&#x0007E;</mo></mover>": '<mo stretchy="false">&#x002DC;</mo></mover>',
    r"<mover>(?=<mi>[^<]*</mi><mo)": '<mover accent="true">',
}


def typeset(latex: str, block: bool) -> str:
    """MathML for one formula. An unknown command is a warning, which fails a strict build."""
    # GitHub knows `aligned`, and the converter knows it as `align*`.
    source = latex.replace("{aligned}", "{align*}")
    if block:
        source = re.sub(r"\\(min|max)_", r"\\\1\\limits_", source)
    mathml = convert(source, display="block" if block else "inline")
    if unknown := re.findall(r">(\\[A-Za-z]+|&)<", mathml):
        log.warning("Cannot typeset %s in: %s", ", ".join(unknown), latex)
    for pattern, replacement in ADJUSTMENTS.items():
        mathml = re.sub(pattern, replacement, mathml)
    return mathml


def on_page_content(content, **_):
    def replace(match):
        tag, latex = match[1], html.unescape(match[2])
        return f'<{tag} class="formula">{typeset(latex, block=tag == "div")}</{tag}>'

    return FORMULA.sub(replace, content)


def on_files(files, config):
    """Add a font for mathematics, which not every system has. STIX Two is under the OFL."""
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "theme/mathematics.ttf", content=font.read_bytes()))
