"""Turns an XML tree into the text of a file."""

from xml.etree import ElementTree


def xml_text(root: ElementTree.Element, comment: str) -> str:
    """An indented document that opens with `comment`."""
    ElementTree.indent(root)
    body = ElementTree.tostring(root, encoding="unicode")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- {comment} -->\n{body}\n'
