"""Read and write Excel workbooks."""
