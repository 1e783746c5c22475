"""Unpack gzip, bzip2, xz, and a zip or tar archive of one file."""

import io
import tarfile
from importlib import import_module
from pathlib import PurePosixPath

from jaxdedicom.io.formats.sheets import ZIP_MAGIC, is_workbook
from jaxdedicom.io.limits import check_unpacked, open_zip
from jaxdedicom.io.reading import Reading, explaining_damage, quote, quote_all

# The modules are imported on demand, since Python can be built without some of them.
_STREAMS = {
    b"\x1f\x8b": ("gzip", "gzip"),
    b"\xfd7zXZ\x00": ("xz", "lzma"),
    **{b"BZh%d1AY&SY" % level: ("bzip2", "bz2") for level in range(1, 10)},
}


def unpack(data: bytes, reading: Reading) -> bytes:
    """Give the one file in an archive; any other file as it is."""
    content = _unpack_once(data, reading)
    # Each further layer would multiply the limit, so only a tar archive, which does not expand, may be inside.
    if content is not data and (content.startswith(tuple(_STREAMS)) or _is_zip_archive(content)):
        raise ValueError("the archive holds another archive. Unpack the outer one first.")
    if content[257:262] == b"ustar" and content[262:263] in b"\0 " and b"\0" in content[:100]:
        with explaining_damage("tar archive"):
            archive = tarfile.open(fileobj=io.BytesIO(content), mode="r:")  # noqa: SIM115
            parts = {part.name: part for part in archive if part.isfile() and not part.issparse()}
        part = parts[_only_file(list(parts), reading)]
        if part.offset_data + part.size > len(content):
            raise ValueError("the tar archive is cut short. Copy it again.")
        return content[part.offset_data : part.offset_data + part.size]
    return content


def _is_zip_archive(data: bytes) -> bool:
    return data.startswith(ZIP_MAGIC) and not is_workbook(data)


def _unpack_once(data: bytes, reading: Reading) -> bytes:
    if _is_zip_archive(data):
        with explaining_damage("zip archive"):
            archive = open_zip(data, "Unpack it yourself if you trust it.")
        name = _only_file([part.filename for part in archive.infolist() if not part.is_dir()], reading)
        with explaining_damage("zip archive", "Check that it is whole and has no password."):
            # Asking for the declared size keeps a part that holds more from being inflated whole.
            return archive.open(name).read(archive.getinfo(name).file_size + 1)
    for magic, (kind, module) in _STREAMS.items():
        if data.startswith(magic):
            content = io.BytesIO()
            with explaining_damage(f"{kind} archive"), import_module(module).open(io.BytesIO(data)) as stream:
                while content.write(stream.read(1 << 22)):
                    check_unpacked(content.tell(), len(data))
            reading.note(f"Unpacked the {kind} archive.")
            return content.getvalue()
    return data


def _only_file(names: list[str], reading: Reading) -> str:
    # macOS adds hidden files of its own to an archive.
    names = [name for name in names if not PurePosixPath(name).name.startswith(("._", ".DS_Store"))]
    if len(names) != 1:
        held = f"{len(names):,} files: {quote_all(names)}" if names else "no file"
        raise ValueError(f"the archive holds {held}. Unpack it, and read the one with the table.")
    reading.note(f"Unpacked {quote(names[0])}.")
    return names[0]
