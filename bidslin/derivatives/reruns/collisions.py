"""Making room for one result's files, without losing whatever is in their way."""

import os
from collections.abc import Iterable
from pathlib import Path

from bidslin.derivatives import names
from bidslin.derivatives.atomic import remove_partial
from bidslin.derivatives.records import load_record, read_records
from bidslin.derivatives.reruns.superseded import Archive, remove


def clear_the_way(out_dir: Path, key: str, files: Iterable[Path], archive: Archive) -> None:
    """Move to `archive` the finished result of this key, and whatever else has one of these files' names.

    That can be another result, the files of a damaged record, or a file of the user's.
    """
    record_path = out_dir / names.record(key)
    remove_partial(record_path.parent, record_path.name)
    earlier = load_record(out_dir, key)
    if earlier is None and os.path.lexists(record_path):
        archive.take_file(record_path)
    elif earlier is not None and earlier["Complete"]:
        archive.take_all([earlier])
    # The files that an unfinished record announces are this result's own.
    unfinished = set(earlier.files) if earlier and not earlier["Complete"] else set()
    in_the_way = {path for path in files if os.path.lexists(path)} - unfinished
    if not in_the_way:
        return
    for record in read_records(out_dir, names.scope_of_key(key)):
        if in_the_way.intersection(record.files):
            if record["Complete"]:
                archive.take_all([record])
            else:
                remove(record)
    for path in in_the_way:
        archive.take_file(path)
