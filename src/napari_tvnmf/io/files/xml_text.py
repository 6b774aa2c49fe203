"""XML that cannot pull in other files or expand without bound."""

from xml.etree import ElementTree

from napari_tvnmf.model.errors import InputError


def check_no_entities(text: str, where: str) -> None:
    """Refuse XML that declares entities, which no instrument writes."""
    if "<!ENTITY" in text:
        raise InputError(
            f"The XML in {where} declares entities, which are not read. Export the file again."
        )


def parse_xml(text: str, where: str) -> ElementTree.Element:
    """The root element. `where` names the file in an error."""
    check_no_entities(text, where)
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(
            f"The XML in {where} is damaged ({error}). Export the file again."
        ) from None
