"""Read xlsx, xlsb, xls and ods workbooks, and write xlsx."""
