"""Zip archives, of which a workbook is one kind."""

import zipfile
from pathlib import PurePosixPath
from typing import IO

from subsampled_ols._helpers.messages import listing
from subsampled_ols.errors import FileError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.files._io import File, VirtualFile
from subsampled_ols.sources.formats._converted import Copy, require_room, seekable
from subsampled_ols.sources.formats._workbook import workbook

_DOCUMENTS = (".md", ".pdf", ".html", ".htm", ".doc", ".docx", ".rtf", ".do", ".r", ".py", ".xml")
_DOCUMENT_NAMES = ("readme", "license", "licence", "codebook")
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


class Member(Copy):
    """The table that an archive held."""


def _is_table(name: str) -> bool:
    path = PurePosixPath(name.lower())
    hidden = any(part.startswith((".", "__macosx")) for part in path.parts)
    return not (hidden or path.suffix in _DOCUMENTS or path.stem in _DOCUMENT_NAMES)


def unpacked(path: File, options: ReadOptions) -> VirtualFile:
    with seekable(path) as file, zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        names = {member.filename for member in members}
        # zipfile gives no more of a member than its stated size, so that size can be trusted.
        require_room(path, sum(member.file_size for member in members))
        tables = [member for member in members if _is_table(member.filename)]
        needed = members if "xl/workbook.xml" in names else tables
        if any(member.compress_type not in _METHODS for member in needed):
            raise FileError(
                f"{path} is a zip archive that was packed with Deflate64 or another method that "
                "Python lacks, as Windows does with large files. Unpack it first."
            )
        if "xl/workbook.xml" in names:
            return workbook(path, file, archive.read("xl/workbook.xml"), options)
        if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= names:
            raise FileError(
                f"{path} is an OpenDocument or binary Excel workbook. Save it as .xlsx, or pass "
                "pd.read_excel(path) as the data."
            )
        if len(tables) != 1 or isinstance(path, Member):
            raise FileError(
                f"{path} is a zip archive of {listing(sorted(names)) or 'no files'}, but must hold "
                "one table, and not lie in another archive. Unpack it, and name the files to read."
            )
        if tables[0].flag_bits & 1:
            raise FileError(f"{path} is a zip archive with a password. Unpack it first.")
        content: IO[bytes]
        with archive.open(tables[0]) as content:
            return Member(f"{path}/{tables[0].filename}", content, path)
