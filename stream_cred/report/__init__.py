"""Build the HTML report of `stream-cred report`."""
