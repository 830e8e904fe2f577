"""Turn a log's rows into staged events, and account for each row."""
