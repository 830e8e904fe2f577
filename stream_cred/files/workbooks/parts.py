"""The parts of a workbook that is a zip archive: unpack them within limits, and parse their XML."""

import posixpath
from collections.abc import Callable
from typing import IO, TypeAlias
from xml.parsers import expat
from zipfile import ZipFile

from stream_cred.errors import InputError
from stream_cred.files import archives
from stream_cred.files.stream import check_expansion
from stream_cred.files.workbooks import survey

MAX_XML_DEPTH = 256
_FREE_TAGS, _TAGS_PER_BYTE = 10_000_000, 20  # each takes time, whether or not it holds a value
Attributes: TypeAlias = dict[str, str]
_NEEDED = {
    "xlsx": ("xml", "rels"),
    "xlsb": (".bin", "rels"),
    "ods": ("mimetype", "content.xml", "manifest.xml"),
}


def repack(name: str, archive: ZipFile, kind: str, copy: IO[bytes]) -> ZipFile:
    """Copy the needed parts uncompressed, so that none can later unpack to more than it states."""
    parts = {p.filename: p for p in archive.infolist() if p.filename.endswith(_NEEDED[kind])}
    size = sum(part.file_size for part in parts.values())
    if size > survey.MAX_UNPACKED_BYTES:
        raise survey.too_large(name)
    packed = sum(part.compress_size for part in parts.values())
    check_expansion(name, size, packed, "Save the sheet as CSV")
    tags = 0
    with ZipFile(copy, "w") as plain:
        for path, part in parts.items():
            with archives.open_part(name, archive, part) as source, plain.open(path, "w") as target:
                while chunk := source.read(2**20):
                    target.write(chunk)
                    tags += chunk.count(b"<")
    if tags > max(_FREE_TAGS, _TAGS_PER_BYTE * packed):
        raise InputError(
            f"{name} unpacks to more than the limit of {_TAGS_PER_BYTE} XML tags for each of its "
            "bytes. Save the sheet as CSV."
        )
    return ZipFile(copy)


class Parts:
    """An archive's parts, by names in either case."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._names = {part.lower(): part for part in archive.namelist()}

    def __contains__(self, part: str) -> bool:
        return part.lower() in self._names

    def read(self, part: str) -> bytes:
        return self._archive.read(self._names[part.lower()]) if part in self else b""

    def parse(
        self,
        part: str,
        start: Callable[[str, Attributes], None],
        text: Callable[[str], None] | None = None,
        end: Callable[[str], None] | None = None,
    ) -> None:
        """Call these for what the XML holds. Tags come without their namespaces."""
        depth = 0

        def enter(tag: str, attributes: Attributes) -> None:
            nonlocal depth
            if (depth := depth + 1) > MAX_XML_DEPTH:  # the parser keeps every tag that is open
                raise ValueError(f"its XML is nested deeper than the limit of {MAX_XML_DEPTH}")
            start(tag.rpartition(":")[2] if ":" in tag else tag, attributes)

        def leave(tag: str) -> None:
            nonlocal depth
            depth -= 1
            if end:
                end(tag.rpartition(":")[2])

        def refuse(*_: object) -> None:
            raise ValueError("it declares XML entities")

        parser = expat.ParserCreate()
        parser.buffer_text, parser.StartDoctypeDeclHandler = True, refuse
        parser.StartElementHandler, parser.EndElementHandler = enter, leave
        parser.CharacterDataHandler = text
        with self._archive.open(self._names[part.lower()]) as file:
            while chunk := file.read(2**22):
                parser.Parse(chunk)
        parser.Parse(b"", True)

    def elements(self, part: str, name: str, after: str | None = None) -> list[Attributes]:
        found: list[Attributes] = []

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal after
            if tag == after:
                after = None
            elif after is None and tag == name:
                found.append(attributes)
                if len(found) > 2**17:
                    raise ValueError(f"{part} has too many entries")

        if part in self:
            self.parse(part, start)
        return found

    def worksheets(self, workbook: str) -> dict[str, str]:
        """The part of each of Excel's worksheets, by the id of its link from the workbook."""
        return {
            link["Id"]: posixpath.normpath(
                posixpath.join("/xl", link["Target"].removeprefix("xl/"))
            ).lstrip("/")
            for link in self.elements(f"xl/_rels/{workbook}.rels", "Relationship")
            if link["Type"].endswith("/worksheet")
        }
