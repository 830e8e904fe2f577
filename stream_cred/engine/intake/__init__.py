"""Turn a log's rows into staged events: plain rows, payments and policy terms."""
