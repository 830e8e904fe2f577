from stream_cred.events.naming import Dialect, Naming
from stream_cred.files import open_log


def read_logs(paths, fields, **dialect):
    """The good rows as (id, fields), the bad ones' reasons by line, and the rows skipped."""
    good, bad, skipped = [], {}, 0
    with open_log(paths, Naming(dialect=Dialect(**dialect))) as log:
        for place in range(len(log.sources)):
            for batch in log.batches(place):
                kept = batch.verdict == 0
                ids = batch.contract_id.filter(kept).to_pylist()
                good += zip(ids, batch.records[fields][kept].tolist(), strict=True)
                lines = batch.rows.numbers((~kept).nonzero()[0])
                bad |= {line: r.reason for line, r in zip(lines, batch.refusals(), strict=True)}
                skipped += batch.rows.skipped
    return good, bad, skipped


def read(path, content=None, **dialect):
    """The same for the amounts of one file, which is first given this content."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_logs([path], "amount", **dialect)
