"""The first bytes by which the binary formats that are read can be told."""

PARQUET = b"PAR1"
ARROW_FILE = b"ARROW1\0\0"
ARROW_STREAM = b"\xff\xff\xff\xff"
ZIP = b"PK\3\4"  # also an xlsx, xlsb or ods workbook
EMPTY_ZIP = b"PK\5\6"
OLD_OFFICE = b"\xd0\xcf\x11\xe0"  # an xls workbook, or a later one with a password
GZIP = b"\x1f\x8b"
ZSTD = b"\x28\xb5\x2f\xfd"
PARALLEL_ZSTD = b"\x50\x2a\x4d\x18"  # the frame that pzstd puts first

LENGTH = 4  # of the signatures that are compared whole
HEAD_BYTES = 1024  # enough of a file's start to tell its format and its encoding
