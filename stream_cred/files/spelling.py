"""Numbers and dates as people write them."""

from stream_cred.events.layout import Naming
from stream_cred.events.log import Source


def spelled(source: Source, naming: Naming) -> Source:
    return source
