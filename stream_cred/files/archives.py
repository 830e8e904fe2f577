"""Zip archives: tell a workbook from a zipped log, and find the log."""

from typing import IO
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

from stream_cred.errors import InputError, quoted
from stream_cred.files import signatures

SIGNATURES = (signatures.ZIP, signatures.EMPTY_ZIP)
_METHODS = {9: "Deflate64", 12: "bzip2", 14: "LZMA", 93: "zstd", 95: "xz", 98: "PPMd"}
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_ENCRYPTED = 1  # a bit of a part's flags
_MAX_LISTED = 8  # files named in a message


def workbook_kind(archive: ZipFile) -> str | None:
    """The usual suffix of the workbook that the archive is, or None."""
    parts = set(archive.namelist())
    if "xl/workbook.xml" in parts:
        return "xlsx"
    if "xl/workbook.bin" in parts:
        return "xlsb"
    if "mimetype" in parts and "META-INF/manifest.xml" in parts:
        return "ods"
    return None


def no_workbook(name: str) -> InputError:
    return InputError(f"{name} is an Office document but no workbook. Save its table as CSV.")


def only_file(name: str, archive: ZipFile) -> ZipInfo:
    """The one file of data in an archive that is no workbook."""
    if "[Content_Types].xml" in archive.namelist():
        raise no_workbook(name)
    files = [part for part in archive.infolist() if _is_data(part.filename)]
    if not files:
        raise InputError(f"{name} is a zip archive with no file in it.")
    if len(files) > 1:
        names = ", ".join(quoted(part.filename) for part in files[:_MAX_LISTED])
        if len(files) > _MAX_LISTED:
            names += ", ..."
        raise InputError(
            f"{name} is a zip archive of {len(files):,} files: {names}. "
            "Unpack it, and name the ones to read."
        )
    return files[0]


def _is_data(path: str) -> bool:
    """Whether a part is a file, and not one that macOS or Windows adds by itself."""
    *folders, file = path.replace("\\", "/").split("/")
    is_clutter = "__MACOSX" in folders or file in _CLUTTER or file.startswith("._")
    return bool(file) and not is_clutter


def open_part(name: str, archive: ZipFile, part: ZipInfo) -> IO[bytes]:
    if part.flag_bits & _ENCRYPTED:
        raise InputError(f"{name} is a zip archive with a password. Unpack it first.")
    # Python unpacks the other methods without a bound on what one read gives.
    if part.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        method = _METHODS.get(part.compress_type, f"method {part.compress_type}")
        raise InputError(
            f"{name} is a zip archive packed with {method}, and only Deflate is read. "
            "Unpack it first."
        )
    return archive.open(part)
