"""Name a file whose format is known and is not read, and say what to do with it."""

import re

from stream_cred.errors import InputError

_UNPACK, _EXPORT = "Unpack it first", "Export its table as CSV or Parquet"
# The first bytes, the format, and the remedy. No pattern may match the start of a text log.
_FORMATS = (
    (
        rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01.*\x00",
        "a Stata file",
        "Save it as CSV, with Stata's export delimited",
    ),
    (
        rb"RD[ABX][23]\n[ABX]\n|[BX]\n(\x00\x00\x00[\x02\x03]|[\x02\x03]\x00\x00\x00)|A\r?\n[23]\r?\n\d{6}\r?\n",
        "an R data file",
        "Save its table as CSV, with R's write.csv",
    ),
    (
        rb"\x00{12}\xc2\xea\x81|HEADER RECORD\*{7}LIB|(\*\*COMPRESSED\*\* ){2}",
        "a SAS file",
        "Save it as CSV, with PROC EXPORT",
    ),
    (
        rb"\$FL[23]@\(#\)|.{40}ASCII SPSS PORT FILE",
        "an SPSS file",
        "Save it as CSV, with SAVE TRANSLATE",
    ),
    (
        rb"SQLite format 3\x00",
        "a SQLite database",
        f"{_EXPORT}. If it is a store, give it to --store",
    ),
    (rb".{8}DUCK.\x00", "a DuckDB database", _EXPORT),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE) DB", "an Access database", _EXPORT),
    (rb"%PDF-\d", "a PDF document", "Export the data from their source as CSV"),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"ORC.{0,32}[\x00-\x08]", "an ORC file", _EXPORT),
    (
        rb"\x80[\x02-\x05]",
        "a Python pickle",
        f"It is never opened, since it can run code. {_EXPORT}",
    ),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT),
    (rb"\x89HDF\r\n", "an HDF5 file", _EXPORT),
    (rb"FEA1.*\x00", "a Feather file of version 1", "Save it as version 2, or as Parquet"),
    (rb"PARE.{0,32}[\x00-\x08]", "an encrypted Parquet file", "Save it without encryption"),
    (
        rb"\x09[\x00\x02\x04][\x04\x06]\x00",
        "a sheet of Excel 4 or earlier",
        "Save it as xlsx or CSV",
    ),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml |!doctype html|html[\s>]|table[\s>])",
        "an XML or HTML document",
        "If a spreadsheet opens it, save it from there as xlsx or CSV",
    ),
    (rb"BZh[1-9]1AY&SY", "packed with bzip2", f"{_UNPACK}, or pack it with gzip"),
    (rb"\xfd7zXZ\x00", "packed with xz", f"{_UNPACK}, or pack it with gzip"),
    (rb"\x04\x22\x4d\x18", "packed with lz4", f"{_UNPACK}, or pack it with gzip"),
    (rb"\x1f\x8b|\x28\xb5\x2f\xfd", "packed twice", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb".{257}ustar(\x00|  \x00)", "a tar archive", _UNPACK),
)


def refuse_foreign(name: str, first_bytes: bytes) -> None:
    for pattern, kind, remedy in _FORMATS:
        if re.match(pattern, first_bytes, re.DOTALL):
            raise InputError(f"{name} is {kind}, which is not read. {remedy}.")
