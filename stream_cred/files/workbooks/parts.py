"""The parts of a workbook that is a zip archive: unpack them within limits, and parse their XML."""

import posixpath
from collections.abc import Callable
from typing import IO, TypeAlias
from xml.parsers import expat
from zipfile import ZipFile

from stream_cred.errors import InputError
from stream_cred.files import archives
from stream_cred.files.stream import check_expansion
from stream_cred.files.tuning import TUNING
from stream_cred.files.workbooks.survey import too_large

Attributes: TypeAlias = dict[str, str]

MAX_XML_DEPTH = 256  # the parser keeps every tag that is open
# Each tag takes time, whether or not it holds a value. A file of any size may have the free ones.
_FREE_TAGS = 10_000_000
_TAGS_PER_BYTE = 20
_MAX_ENTRIES = 2**17  # in a list of sheets, links or styles; Excel allows half as many styles
_COPY_BYTES = 2**20
_PARSE_BYTES = 2**22
# For each kind of workbook, how the names of the parts that are read end.
_NEEDED = {
    "xlsx": ("xml", "rels"),
    "xlsb": (".bin", "rels"),
    "ods": ("mimetype", "content.xml", "manifest.xml"),
}


def repack(name: str, archive: ZipFile, kind: str, copy: IO[bytes]) -> ZipFile:
    """Copy the needed parts uncompressed, so that none can later unpack to more than it states."""
    parts = {
        part.filename: part for part in archive.infolist() if part.filename.endswith(_NEEDED[kind])
    }
    unpacked_bytes = sum(part.file_size for part in parts.values())
    packed_bytes = sum(part.compress_size for part in parts.values())
    if unpacked_bytes > TUNING.max_workbook_bytes:
        raise too_large(name)
    check_expansion(name, unpacked_bytes, packed_bytes, "Save the sheet as CSV")

    tags = 0
    with ZipFile(copy, "w") as plain:
        for path, part in parts.items():
            with archives.open_part(name, archive, part) as source, plain.open(path, "w") as target:
                while chunk := source.read(_COPY_BYTES):
                    target.write(chunk)
                    tags += chunk.count(b"<")
    if tags > max(_FREE_TAGS, _TAGS_PER_BYTE * packed_bytes):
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
        """The part's bytes, or none if there is no such part."""
        if part not in self:
            return b""
        return self._archive.read(self._names[part.lower()])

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
            depth += 1
            if depth > MAX_XML_DEPTH:
                raise ValueError(f"its XML is nested deeper than the limit of {MAX_XML_DEPTH}")
            if ":" in tag:
                _, _, tag = tag.rpartition(":")
            start(tag, attributes)

        def leave(tag: str) -> None:
            nonlocal depth
            depth -= 1
            if end:
                _, _, tag = tag.rpartition(":")
                end(tag)

        def refuse_doctype(*_: object) -> None:
            raise ValueError("it declares XML entities")

        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = refuse_doctype
        parser.StartElementHandler = enter
        parser.EndElementHandler = leave
        parser.CharacterDataHandler = text
        with self._archive.open(self._names[part.lower()]) as file:
            while chunk := file.read(_PARSE_BYTES):
                parser.Parse(chunk)
        parser.Parse(b"", True)

    def elements(self, part: str, name: str, after: str | None = None) -> list[Attributes]:
        """The attributes of each element with this name; or of those that follow a tag `after`."""
        found: list[Attributes] = []
        is_collecting = after is None

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal is_collecting
            if tag == after:
                is_collecting = True
            elif is_collecting and tag == name:
                found.append(attributes)
                if len(found) > _MAX_ENTRIES:
                    raise ValueError(f"{part} has too many entries")

        if part in self:
            self.parse(part, start)
        return found

    def worksheets(self, workbook: str) -> dict[str, str]:
        """The part of each of Excel's worksheets, by the id of its link from the workbook."""
        links = self.elements(f"xl/_rels/{workbook}.rels", "Relationship")
        return {
            link["Id"]: _linked_part(link["Target"])
            for link in links
            if link["Type"].endswith("/worksheet")
        }


def _linked_part(target: str) -> str:
    """The part that a link names. Writers start it from the root, or from the folder xl."""
    path = posixpath.join("/xl", target.removeprefix("xl/"))
    return posixpath.normpath(path).lstrip("/")
