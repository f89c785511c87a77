"""A Sphinx extension that writes formulas as MathML, which browsers render with no script and no download."""

from docutils import nodes
from latex2mathml.converter import convert


def _write(translator, node):
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
    return {"parallel_read_safe": True}
