"""A file's format, told from its contents, since exports often misname it."""

import re
import zipfile
import zlib
from pathlib import Path

from agreemod.data._errors import DataError

TEXT, WORKBOOK, STATA, PARQUET = "a text file", "a workbook", "a Stata file", "a Parquet file"
SPSS, SPSS_PORTABLE = "an SPSS file", "an SPSS portable file"
SAS, SAS_TRANSPORT = "a SAS file", "a SAS transport file"
FEATHER = "a Feather file"
ZIP_SIGNATURE = b"PK\x03\x04"
_SIGNATURES = {
    WORKBOOK: ZIP_SIGNATURE + rb"|\xd0\xcf\x11\xe0",
    # Up to Stata 12, a file starts with its version, its byte order and a 1.
    STATA: rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01[\x00-\x08]",
    SPSS: rb"\$FL[23]",
    SPSS_PORTABLE: rb".{40}ASCII SPSS PORT FILE",
    SAS: rb"\x00{12}\xc2\xea\x81\x60",
    SAS_TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    PARQUET: rb"PAR1[\x00-\x08\x15-\x19]",
    FEATHER: rb"ARROW1\x00",
}
_UNREAD = {
    "compressed, or one of R's own files": rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|RD[XA][23]\n",
    "a PDF": rb"%PDF",
    "a SAS catalogue of formats": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
}
# What zipfile, the XML parsers and the readers raise for a damaged file.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError),
    *(AttributeError, LookupError, OverflowError, TypeError, ValueError),
)


def first_bytes(file: Path) -> bytes:
    """Read enough of a file to tell its format."""
    with file.open("rb") as source:
        return source.read(80)


def file_format(file: Path) -> str:
    """Name the format, or refuse one that holds no table that can be read."""
    start = first_bytes(file)
    for kind, signature in _UNREAD.items():
        if re.match(signature, start):
            raise DataError(f"The file is {kind}. Save the table as plain CSV or .xlsx.")
    return next((k for k, sign in _SIGNATURES.items() if re.match(sign, start, re.DOTALL)), TEXT)


def check_size(verb: str, size: int, max_bytes: float) -> None:
    """Refuse what is too large to read."""
    if size > max_bytes:
        raise DataError(
            f"It {verb} {size:,} bytes ({size / 2**30:.2g} GiB), over the limit of "
            f"{max_bytes:,.0f}. If it is meant to be that large, raise max_bytes=."
        )
