"""Zip archives: tell a workbook from a zipped log, and find the log."""

from typing import IO
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

from stream_cred.errors import InputError, quoted

MARKS = (b"PK\3\4", b"PK\5\6")  # a first file, or the end of an archive that has none
_METHODS = {9: "Deflate64", 12: "bzip2", 14: "LZMA", 93: "zstd", 95: "xz", 98: "PPMd"}
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def workbook_kind(archive: ZipFile) -> str | None:
    """The usual suffix of the workbook that the archive is, or None."""
    parts = set(archive.namelist())
    if "xl/workbook.xml" in parts:
        return "xlsx"
    if "xl/workbook.bin" in parts:
        return "xlsb"
    return "ods" if {"mimetype", "META-INF/manifest.xml"} <= parts else None


def no_workbook(name: str) -> InputError:
    return InputError(f"{name} is an Office document but no workbook. Save its table as CSV.")


def only_file(name: str, archive: ZipFile) -> ZipInfo:
    """The one file of data in an archive that is no workbook."""
    files = [part for part in archive.infolist() if _is_data(part.filename)]
    if "[Content_Types].xml" in archive.namelist():
        raise no_workbook(name)
    if not files:
        raise InputError(f"{name} is a zip archive with no file in it.")
    if len(files) > 1:
        names = ", ".join(quoted(part.filename) for part in files[:8]) + ", ..." * (len(files) > 8)
        raise InputError(
            f"{name} is a zip archive of {len(files):,} files: {names}. "
            "Unpack it, and name the ones to read."
        )
    return files[0]


def _is_data(path: str) -> bool:
    *folders, file = path.replace("\\", "/").split("/")
    is_clutter = "__MACOSX" in folders or file in _CLUTTER or file.startswith("._")
    return bool(file) and not is_clutter


def open_part(name: str, archive: ZipFile, part: ZipInfo) -> IO[bytes]:
    if part.flag_bits & 1:
        raise InputError(f"{name} is a zip archive with a password. Unpack it first.")
    # Python unpacks the other methods without a bound on what one read gives.
    if part.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        method = _METHODS.get(part.compress_type, f"method {part.compress_type}")
        raise InputError(
            f"{name} is a zip archive packed with {method}, and only Deflate is read. "
            "Unpack it first."
        )
    return archive.open(part)
