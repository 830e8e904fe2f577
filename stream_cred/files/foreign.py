"""Name a file whose format is known and is not read, and say what to do with it."""

import re
from typing import NamedTuple

from stream_cred.errors import InputError
from stream_cred.hints import Hint, Option


class _Format(NamedTuple):
    first_bytes: bytes  # a regular expression, which must not match the start of a text log
    description: str
    remedy: str | Hint


_EXPORT = "Export its table as CSV or Parquet"
_UNPACK = "Unpack it first"
_REPACK = "Unpack it first, or pack it with gzip"
_FORMATS = (
    _Format(
        rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01.*\x00",
        "a Stata file",
        "Save it as CSV, with Stata's export delimited",
    ),
    _Format(
        rb"RD[ABX][23]\n[ABX]\n"
        rb"|[BX]\n(\x00\x00\x00[\x02\x03]|[\x02\x03]\x00\x00\x00)"
        rb"|A\r?\n[23]\r?\n\d{6}\r?\n",
        "an R data file",
        "Save its table as CSV, with R's write.csv",
    ),
    _Format(
        rb"\x00{12}\xc2\xea\x81|HEADER RECORD\*{7}LIB|(\*\*COMPRESSED\*\* ){2}",
        "a SAS file",
        "Save it as CSV, with PROC EXPORT",
    ),
    _Format(
        rb"\$FL[23]@\(#\)|.{40}ASCII SPSS PORT FILE",
        "an SPSS file",
        "Save it as CSV, with SAVE TRANSLATE",
    ),
    _Format(
        rb"SQLite format 3\x00",
        "a SQLite database",
        Hint("{}. If it is a store, give it to {}", _EXPORT, Option("store"), otherwise=_EXPORT),
    ),
    _Format(rb".{8}DUCK.\x00", "a DuckDB database", _EXPORT),
    _Format(rb"\x00\x01\x00\x00Standard (Jet|ACE) DB", "an Access database", _EXPORT),
    _Format(rb"%PDF-\d", "a PDF document", "Export the data from their source as CSV"),
    _Format(rb"Obj\x01", "an Avro file", _EXPORT),
    _Format(rb"ORC.{0,32}[\x00-\x08]", "an ORC file", _EXPORT),
    _Format(
        rb"\x80[\x02-\x05]",
        "a Python pickle",
        f"It is never opened, since it can run code. {_EXPORT}",
    ),
    _Format(rb"\x93NUMPY", "a NumPy array", _EXPORT),
    _Format(rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT),
    _Format(rb"\x89HDF\r\n", "an HDF5 file", _EXPORT),
    _Format(rb"FEA1.*\x00", "a Feather file of version 1", "Save it as version 2, or as Parquet"),
    _Format(rb"PARE.{0,32}[\x00-\x08]", "an encrypted Parquet file", "Save it without encryption"),
    _Format(
        rb"\x09[\x00\x02\x04][\x04\x06]\x00",
        "a sheet of Excel 4 or earlier",
        "Save it as xlsx or CSV",
    ),
    _Format(
        rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml |!doctype html|html[\s>]|table[\s>])",
        "an XML or HTML document",
        "If a spreadsheet opens it, save it from there as xlsx or CSV",
    ),
    _Format(rb"BZh[1-9]1AY&SY", "packed with bzip2", _REPACK),
    _Format(rb"\xfd7zXZ\x00", "packed with xz", _REPACK),
    _Format(rb"\x04\x22\x4d\x18", "packed with lz4", _REPACK),
    _Format(rb"\x1f\x8b|\x28\xb5\x2f\xfd", "packed twice", _UNPACK),
    _Format(rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    _Format(rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    _Format(rb".{257}ustar(\x00|  \x00)", "a tar archive", _UNPACK),
)


def refuse_foreign(name: str, first_bytes: bytes) -> None:
    for known in _FORMATS:
        if re.match(known.first_bytes, first_bytes, re.DOTALL):
            raise InputError(f"{name} is {known.description}, which is not read. {known.remedy}.")
