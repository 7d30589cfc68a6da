"""Reads and writes the journal's file, whose format the manual describes.

Every later release must read what this one writes. A change of format takes a new ``VERSION``.
"""

import json
import re
import sqlite3
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass, replace
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pennylane as qml

from ...errors import JournalError

VERSION = 1
_APPLICATION = b"QNDM"
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {int.from_bytes(_APPLICATION)};
PRAGMA user_version = {VERSION};
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY,
    machine TEXT NOT NULL,
    ids TEXT NOT NULL, -- the service's, with spaces between
    sent TEXT NOT NULL, -- ISO 8601
    circuits INTEGER NOT NULL,
    shots INTEGER NOT NULL,
    keys BLOB NOT NULL, -- 32 bytes for each circuit
    finished TEXT, -- NULL, like the next two, until the results have come
    results BLOB, -- JSON under zlib: a list, with a value for each circuit
    streams BLOB, -- JSON under zlib: from the digest of a random state, to the state after the job
    checksum BLOB NOT NULL -- SHA-256 of the other columns, with zero bytes between
);
CREATE TABLE choices (key BLOB PRIMARY KEY, value BLOB NOT NULL, checksum BLOB NOT NULL);
COMMIT;
"""
_CONTAINERS = {"tuple": tuple, "list": list, "dict": dict}


@dataclass(frozen=True)
class Row:
    """A row of the table ``jobs``."""

    number: int
    machine: str
    ids: str
    sent: str
    circuits: int
    shots: int
    keys: bytes
    finished: str | None = None
    results: bytes | None = None
    streams: bytes | None = None


def check_header(path: Path) -> None:
    """Refuse a file that is not ours before SQLite sees it, since SQLite might repair it."""
    with refusing(path), path.open("rb") as file:
        header = file.read(100)
    if header and not (header.startswith(b"SQLite format 3\0") and header[68:72] == _APPLICATION):
        raise JournalError(f"{path} is not a journal. Name another file.")
    if (version := int.from_bytes(header[60:64])) > VERSION:
        raise JournalError(
            f"The journal {path} has format {version}, which is newer than this release reads. "
            "Upgrade pennylane-qndm."
        )


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turn an error of SQLite or of the system into one that names the file and a remedy."""
    try:
        yield
    except (sqlite3.Error, OSError, UnicodeError) as error:
        code = getattr(error, "sqlite_errorname", "")
        if code == "SQLITE_IOERR_LOCK" or ("BUSY" in code and not _has_locks(path.parent)):
            fault = "is in a folder that has no file locks, as on some network drives. Move it"
        elif "BUSY" in code:
            fault = "is in use by another process. Wait for that to end"
        elif isinstance(error, OSError) or re.search("CANTOPEN|READONLY|PERM|FULL|IOERR", code):
            fault = f"cannot be opened or written ({error}). Check its folder, rights and disk"
        else:
            fault = f"is damaged ({error}). Restore a copy"
        raise JournalError(f"The journal {path} {fault}, or name another file.") from error


def _has_locks(folder: Path) -> bool:
    """SQLite reports a folder without locks as busy, even for a file that nobody else knows."""
    try:
        with TemporaryDirectory(dir=folder) as fresh:
            lock(Path(fresh, "probe")).close()
    except (sqlite3.Error, OSError) as error:
        return isinstance(error, OSError)
    return True


def lock(path: Path) -> sqlite3.Connection:
    """Return a lock that lasts until it is closed, or the process ends in any way.

    It is on an empty file beside the journal, so that others can still read the account.
    """
    held = sqlite3.connect(f"{path}-lock", timeout=0, check_same_thread=False)
    held.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    return held


def _connected(path: Path, mode: str = "rw") -> closing[sqlite3.Connection]:
    # SQLite refuses a server in a URI's authority, so that of a Windows share goes into its path.
    uri = re.sub("^file://(?!/)", "file:////", path.as_uri())
    return closing(sqlite3.connect(f"{uri}?mode={mode}", uri=True, timeout=30))


def prepare(path: Path) -> None:
    """Create the tables if the file is new. Otherwise try a write, and take it back."""
    with _connected(path, "rwc") as db:
        (pages,) = db.execute("PRAGMA page_count").fetchone()
        db.executescript(f"BEGIN; PRAGMA user_version = {VERSION}; ROLLBACK" if pages else _SCHEMA)


def read(path: Path) -> tuple[list[Row], dict[bytes, bytes]]:
    """Return the jobs in order and the choices. SQLite first undoes a write that was cut off."""
    with _connected(path) as db:
        if db.execute("PRAGMA page_count").fetchone() == (0,):
            return [], {}
        if db.execute("PRAGMA integrity_check").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("its pages do not fit together")
        jobs = db.execute("SELECT * FROM jobs ORDER BY number").fetchall()
        choices = db.execute("SELECT * FROM choices").fetchall()
    if any(row != _sealed(row[:-1]) for row in jobs + choices):
        raise sqlite3.DatabaseError("a checksum is wrong")
    return [Row(*row[:-1]) for row in jobs], {key: value for key, value, _ in choices}


def write(path: Path, job: Row, choices: dict[bytes, bytes]) -> None:
    """Write all of this or none, and return only when it is on the disk.

    The lock can be lost, as when the process copies its own folder. So the job gets its number
    here, and replaces no row but its own unfinished one, which the service's ids identify.
    """
    own = "SELECT number FROM jobs WHERE finished IS NULL AND sent = ? AND instr(?, ids) = 1"
    with _connected(path) as db, db:
        db.executescript("PRAGMA fullfsync = ON; BEGIN IMMEDIATE")  # macOS needs the first
        found = job.ids and db.execute(f"{own} AND ids != ''", (job.sent, job.ids)).fetchone()
        (number,) = found or db.execute("SELECT 1 + ifnull(max(number), 0) FROM jobs").fetchone()
        row = _sealed(astuple(replace(job, number=number)))
        db.execute("REPLACE INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        pairs = map(_sealed, choices.items())
        db.executemany("INSERT OR IGNORE INTO choices VALUES (?, ?, ?)", pairs)


def _sealed(row: tuple[Any, ...]) -> tuple[Any, ...]:
    """Append the checksum. SQLite has none, and would not notice a changed result."""
    columns = ("" if x is None else x for x in row)
    parts = (x if isinstance(x, bytes) else str(x).encode() for x in columns)
    return *row, sha256(b"\0".join(parts)).digest()


def packed(value: Any) -> bytes:
    return zlib.compress(json.dumps(_encoded(value), separators=(",", ":")).encode(), level=1)


def unpacked(blob: Any) -> Any:
    return _decoded(json.loads(zlib.decompress(blob)))


def _encoded(value: Any) -> Any:
    """Return a value as JSON. Its types are kept, since later arithmetic depends on them."""
    if value is None or type(value) in (float, int, bool, str):
        return value
    for name, kind in _CONTAINERS.items():
        if isinstance(value, kind):
            return [name, *map(_encoded, value.items() if isinstance(value, dict) else value)]
    array = stored = np.asarray(qml.math.to_numpy(value))
    if array.dtype.hasobject:
        raise TypeError(f"it cannot hold a result of type {type(value).__name__}")
    if array.dtype.kind == "i" and np.array_equal(narrow := array.astype(np.int8), array):
        stored = narrow  # samples are bits
    tag, data = "scalar" if np.isscalar(value) else "array", b64encode(stored.tobytes()).decode()
    return [tag, array.dtype.str, array.shape, stored.dtype.str, data]


def _decoded(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    tag, *items = value
    if tag in _CONTAINERS:
        return _CONTAINERS[tag](map(_decoded, items))
    dtype, shape, stored, data = items
    array = np.frombuffer(b64decode(data), stored).astype(dtype).reshape(shape)
    return array[()] if tag == "scalar" else array
