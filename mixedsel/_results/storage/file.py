"""The envelope of a saved model, and getting it on and off the disk."""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import os
import stat
from collections.abc import Mapping
from typing import IO, Any, NoReturn

from ..._core.errors import MixedSelError
from ..._core.version import VERSION as RELEASE
from .document import Saved, from_document, to_document
from .fields import Damaged, Fields
from .migration import VERSION, migrate

File = str | os.PathLike[str] | IO[str] | IO[bytes]

FORMAT = "mixedsel"


def write(file: File, saved: Saved) -> None:
    """Write a model to a path, atomically, or to an open file."""
    model = _canonical(to_document(saved))
    head = {"format": FORMAT, "version": VERSION, "written_by": RELEASE, "sha256": _checksum(model)}
    text = f'{json.dumps(head)[:-1]},\n"model": {model}}}\n'
    if isinstance(file, (str, os.PathLike)):
        _replace(os.fspath(file), text.encode("ascii"))
    elif hasattr(file, "write"):
        _write_open(file, text)
    else:
        raise MixedSelError(f"file must be a path or a file open for writing, not {file!r}.")


def read(file: File, functions: Mapping[str, Any] | None) -> Saved:
    """Read and check a model."""
    label = _label(file)
    envelope = _parse(file, label)
    if not isinstance(envelope, dict) or envelope.get("format") != FORMAT:
        raise MixedSelError(f"{label} is not a mixedsel model; load() reads files written by Result.save().")
    try:
        fields = Fields(envelope)
        version = fields.count("version", minimum=1)
        if version > VERSION:
            raise MixedSelError(
                f"{label} has format version {version}, which is newer than this mixedsel can read "
                f"(version {VERSION}). Upgrade mixedsel to load it."
            )
        if fields.text("sha256") != _checksum(_canonical(fields.raw("model"))):
            raise Damaged("its contents don't match its checksum")
        return from_document(migrate(fields.section("model"), fields.raw("model"), version), functions)
    except (Damaged, RecursionError) as error:
        raise MixedSelError(f"{label} is damaged: {error}. Save the model again.") from error


def _canonical(model: Any) -> str:
    """One spelling of the model, so that the checksum outlives reindenting and changed line ends."""
    try:
        return json.dumps(model, sort_keys=True, separators=(",", ":"), allow_nan=False)
    except ValueError as error:
        raise Damaged("it holds a number that JSON doesn't allow") from error


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode("ascii")).hexdigest()


def _label(file: Any) -> str:
    name = file if isinstance(file, (str, os.PathLike)) else getattr(file, "name", None)
    return f"The file {os.fspath(name)!r}" if isinstance(name, (str, os.PathLike)) else "The file"


def _parse(file: Any, label: str) -> Any:
    is_path = isinstance(file, (str, os.PathLike))
    if not is_path and not hasattr(file, "read"):
        raise MixedSelError(f"file must be a path or a file open for reading, not a {type(file).__name__}.")
    with open(file, "rb") if is_path else contextlib.nullcontext(file) as stream:
        try:
            return json.loads(stream.read(), parse_constant=_refuse_constant)
        except (ValueError, RecursionError, EOFError) as error:
            raise MixedSelError(
                f"{label} is truncated, or is not a mixedsel model: it can't be read as JSON ({error}). "
                "load() reads files written by Result.save()."
            ) from error


def _refuse_constant(token: str) -> NoReturn:
    raise ValueError(f"{token} is not a JSON number")


def _write_open(file: Any, text: str) -> None:
    if isinstance(file, io.TextIOBase):
        file.write(text)
        return
    try:
        file.write(text.encode("ascii"))
    except TypeError:  # a wrapper around a text file, such as tempfile's
        file.write(text)


def _replace(path: str, content: bytes) -> None:
    """Write beside the target and rename, so that a reader sees the old file or the new, never a part."""
    target = os.path.realpath(path)
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must not be renamed over
        with open(path, "wb") as stream:
            stream.write(content)
        return
    draft = os.path.join(os.path.dirname(target), f".mixedsel-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as stream:
            with contextlib.suppress(OSError):  # no old file, or a file system without permissions
                os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            error.filename = path
        raise
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)
