"""What the service refuses to go past. The guide and the OpenAPI document state each."""

HEAD_BYTES = 2**14  # of a request's line and headers
BODY_BYTES = 2**20
SENDING_SECONDS = 10  # for a request's head, and again for its body
LIST_EVENTS = 1000
WAITING_EVENTS = 10_000  # that are not yet in a commit
WAITING_READS = 256
PAGE_ROWS = 10_000
USUAL_PAGE_ROWS = 1000
LATEST_EVENTS = 50
USUAL_LATEST_EVENTS = 20
OFFSET = 2**31  # into a contract's steps
STREAMS = 64  # open streams of changes, and downloads
