"""Turn a log's rows into staged events, account for each, and check them against one another."""
