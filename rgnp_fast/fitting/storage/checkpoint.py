"""The model folder: `model.json`, and the safetensors files that it names.

Tensor files are named after their contents and written first. Replacing `model.json` is then the
one step that switches from the old model to the new, so a save can be cut off anywhere.
"""

import hashlib
import json
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
from torch import Tensor

from ...atomic import PARTIAL, replacing
from ...errors import InputError, warn

FORMAT_VERSION = 5
RECORD = "model.json"
_OURS = re.compile(r"(weights|training)-[0-9a-f]{16}\.safetensors")
Tensors = dict[str, Tensor]


class Contents(NamedTuple):
    """What a model folder holds."""

    description: dict[str, Any]  # from model.json
    weights: Tensors
    training: Tensors  # what resuming needs; empty unless it was asked for and is there


def _name(kind: str, contents: bytes) -> str:
    return f"{kind}-{hashlib.sha256(contents).hexdigest()[:16]}.safetensors"


def _record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
    except FileNotFoundError:
        raise InputError(f"{folder} holds no model: there is no {RECORD} in it") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is truncated or damaged") from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this rgnp-fast reads; upgrade rgnp-fast"
        )
    return record


def _tensors(folder: Path, record: dict[str, Any], kind: str) -> Tensors:
    name = record.get(kind)
    if not isinstance(name, str) or not _OURS.fullmatch(name):
        raise InputError(f"{folder / RECORD} is damaged: it does not name its {kind} file")
    try:
        contents = (folder / name).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {folder / name}: {error.strerror}") from None
    if _name(kind, contents) != name:
        raise InputError(f"{folder / name} is truncated or damaged: its checksum does not match")
    return safetensors.torch.load(contents)


def read(folder: Path, training: bool = False) -> Contents:
    """Reads a folder of any format version. With `training`, also what resuming needs."""
    record = _record(folder)
    state = _tensors(folder, record, "training") if training and record.get("training") else {}
    weights = _tensors(folder, record, "weights")
    if record["format_version"] == 1 and "spread" in weights:  # its error bars ignore fronts
        weights["front"] = weights["spread"].new_zeros(weights["spread"].shape)
    if record["format_version"] < 3 and "spread" in weights:  # it has no outputs
        weights["output_unit"] = weights["spread"].new_zeros(0)
    if "spread" in weights:  # its name up to format 4
        weights["scaling.spread"] = weights.pop("spread")
    return Contents(record, weights, state)


def write(folder: Path, record: dict[str, Any], weights: Tensors, training: Tensors | None) -> None:
    """Saves a model, and removes the files of the one before."""
    record = {"format_version": FORMAT_VERSION, **record}
    if training is None and (folder / RECORD).is_file():
        try:  # saving a model over itself, say after calibrating, leaves it resumable
            before = _record(folder)
            if all(before.get(key) == record[key] for key in ("run", "step")):
                record["training"] = before.get("training")
        except InputError:
            pass
    for kind, tensors in (("weights", weights), ("training", training)):
        if tensors is not None:
            contents = safetensors.torch.save(
                {k: t.detach().cpu().contiguous().clone() for k, t in tensors.items()}
            )
            record[kind] = _name(kind, contents)
            with replacing(folder / record[kind]) as path:
                path.write_bytes(contents)
    with replacing(folder / RECORD) as path:
        path.write_text(json.dumps(record, default=str), encoding="utf-8")
    for path in folder.iterdir():
        stale = _OURS.fullmatch(path.name) and path.name not in (
            record["weights"],
            record.get("training"),
        )
        if stale or (
            path.name.startswith(PARTIAL) and path.name.endswith((".safetensors", RECORD))
        ):
            path.unlink(missing_ok=True)


def refuse_other(folder: Path, run: str | None, remedy: str) -> None:
    """Raises if the folder holds a model other than that of this run."""
    if (folder / RECORD).exists():
        try:
            if run is not None and _record(folder).get("run") == run:
                return
        except InputError:
            pass
        raise InputError(f"{folder} already holds a model; choose another folder, or {remedy}")


def stored_device(folder: Path) -> str | None:
    """The device on which a folder's model was trained, if it holds one."""
    try:
        return str(_record(folder)["settings"]["device"])
    except (InputError, LookupError, TypeError):
        return None


def prepare(folder: Path, resume: bool, overwrite: bool) -> Contents | None:
    """Finds out before training whether the folder can be used. Returns what to resume from."""
    if not resume and not overwrite:
        refuse_other(folder, None, "ask to resume or to overwrite (--resume, --overwrite)")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    if resume and not (folder / RECORD).exists():
        warn(f"{folder} holds no checkpoint yet, so training starts from the beginning")
        return None
    return read(folder, training=True) if resume else None
