"""Which of the files under a folder hold its rows, and what their paths say of them."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from spqr.errors import DataWarning, InputError
from spqr.tables.cells.unparsed import reporting_damage

# Their logs say which of the files are current.
_VERSIONED = {
    "_delta_log": "Delta Lake",
    ".hoodie": "Hudi",
    "metadata/[v0-9]*.metadata.json*": "Iceberg",
}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def parquet_files(path: Path) -> list[Path]:
    """A file itself, or those under a folder, in the order of their paths."""
    if not path.is_dir():
        return [path]
    try:
        files = sorted(_files_under(path, checked=set()), key=Path.as_posix)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    if not files:
        raise InputError(f"Cannot read {path}: it is a folder with no Parquet files.")
    return files


def committed(files: list[Path]) -> list[Path]:
    """Without the files of a Spark stream that its log lacks. A batch that failed leaves those."""
    above = {file: _with_parents(file.parent) for file in files}
    logs = {folder / "_spark_metadata" for folders in above.values() for folder in folders}
    names = {log.parent: _names_in_log(log) for log in logs if log.is_dir()}
    stray = [
        file
        for file, folders in above.items()
        if any(file.name not in names[folder] for folder in folders & names.keys())
    ]
    if not stray:
        return files
    fault = f"Spark's log, _spark_metadata, lacks {len(stray):,} file(s), such as {stray[0]}."
    if len(stray) == len(files):
        raise InputError(f"{fault} No others hold rows.")
    warnings.warn(f"{fault} They were left out, as Spark would.", DataWarning, stacklevel=2)
    return sorted(set(files).difference(stray), key=Path.as_posix)


def partition_keys(relative: Path) -> dict[str, str | None]:
    """From folders such as year=2024. As text, since a guess at the type would make 7 of 007."""
    pairs = (name.split("=", 1) for name in relative.parent.parts if "=" in name)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _files_under(folder: Path, checked: set[Path]) -> Iterator[Path]:
    _refuse_versioned(_with_parents(folder) - checked)
    checked |= _with_parents(folder)
    for path in folder.iterdir():
        is_partition = "=" in path.name and not path.is_file()
        if path.name.startswith(".") or (path.name.startswith("_") and not is_partition):
            continue
        if path.is_dir():
            yield from _files_under(path, checked)
        elif path.is_file():
            yield path
        else:
            raise InputError(
                f"Cannot read {path}: it is a broken link, or not a file. Fetch or mount what it "
                "stands for, or remove it."
            )


def _refuse_versioned(folders: set[Path]) -> None:
    for folder in folders:
        for pattern, name in _VERSIONED.items():
            if any(folder.glob(pattern)):
                raise InputError(
                    f"{folder} is a table of {name}, whose files may hold rows that were deleted. "
                    "Export it as plain Parquet, to a folder outside it."
                )


def _with_parents(folder: Path) -> set[Path]:
    real = folder.resolve()
    return {real, *real.parents}


def _names_in_log(log: Path) -> set[str]:
    """Each batch has a line for the version, and one for each file, by its path at the time."""
    with reporting_damage("the log of a Spark stream", str(log)):
        batches = (batch for batch in log.iterdir() if batch.stem.isdigit())
        lines = (line for batch in batches for line in batch.read_bytes().splitlines()[1:])
        return {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}
