"""The file being read: its kind, the user's options, the limits, and notes on what was decided."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from batchfit.errors import InputError, MissingFileError

MOST_TEXT_BYTES = 256 * 2**20  # of text, or of a workbook once unpacked
MOST_ARRAY_BYTES = 2 * 2**30  # of NPY, NPZ, MAT or NetCDF, once unpacked
MOST_CELLS = 20_000_000

NETCDF = {b"CDF\x01": "netcdf3", b"CDF\x02": "netcdf3", b"CDF\x05": "cdf5", b"\x89HDF": "hdf5"}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV",
    b"MATLAB 7.3": "a version 7.3 MAT file. In MATLAB, save it again with the option -v7",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF document. Save the table as CSV",
    b"PAR1": "a Parquet file. Load it with pandas and pass the table to Data",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which could run code and is never opened. Save the data as CSV or NPZ",
    ),
}


@dataclass
class Source:
    """The options are those of `read`."""

    path: Path
    time: str | None = None
    dt: float | None = None
    by: Sequence[str] = ()
    long: Sequence[str] = ()
    columns: Mapping[str, str] | Sequence[str] | None = None
    stack: bool = False  # `columns` came as `variable`, so matrices are fields
    missing: Sequence[str] = ()
    decimal: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    origin: str | None = None
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    encoding: str | None = None
    transposed: bool | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        return self.path.name

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def error(self, text: str, row: int | None = None, column: str | None = None) -> InputError:
        place = self.label + (f", row {row}" if row else "")
        return InputError(place + (f', column "{column}"' if column else "") + f": {text}")

    def check_size(self, size: int, most: int, unit: str = "bytes") -> None:
        if size > most:
            raise self.error(
                f"the limit is {most:,} {unit}, but it holds {size:,}. "
                "Split or thin it, or load it yourself and pass the arrays to Data."
            )

    def kind(self) -> str:
        """One of text, xlsx, npy, npz, mat or a kind of NetCDF, by content: extensions mislead."""
        if self.path.is_dir():
            raise InputError(f"{self.path} is a folder. Name a data file in it.")
        if not self.path.exists():
            raise MissingFileError(
                f"There is no file {self.path}. Check its name and the working folder."
            )
        if not self.path.is_file():  # a pipe, which can be read once only
            return "text"
        with self.path.open("rb") as file:
            start = file.read(128)
        if NETCDF.get(start[:4]) not in ("cdf5", "hdf5"):  # of those, only a variable is loaded
            self.check_size(self.path.stat().st_size, MOST_ARRAY_BYTES)
        if start[:4] in NETCDF:
            return NETCDF[start[:4]]
        for magic, what in _REFUSED.items():
            if start.startswith(magic):
                raise self.error(f"this is {what}.")
        if start.startswith(b"\x93NUMPY"):
            return "npy"
        if start.startswith(b"PK\x03\x04"):
            return self._archive_kind()
        old_mat = self.path.suffix.lower() == ".mat" and b"\0" in start[:4]
        return "mat" if start.startswith(b"MATLAB 5.0 MAT") or old_mat else "text"

    def _archive_kind(self) -> str:
        import zipfile

        try:
            with zipfile.ZipFile(self.path) as archive:
                members = archive.infolist()
        except zipfile.BadZipFile as error:
            raise self.damaged(error) from None
        size = sum(member.file_size for member in members)
        if any(member.filename == "xl/workbook.xml" for member in members):
            self.check_size(size, MOST_TEXT_BYTES, "bytes unpacked")
            return "xlsx"
        if all(member.filename.endswith(".npy") for member in members):
            self.check_size(size, MOST_ARRAY_BYTES, "bytes unpacked")
            return "npz"
        raise self.error("this archive is neither xlsx nor NPZ. Unpack it, or save it as CSV.")

    def damaged(self, error: Exception) -> InputError:
        return self.error(f"the file is damaged or incomplete ({error}). Save or copy it again.")


def shown(cell: object) -> str:
    """A cell in quotes for a message: short, and without control characters."""
    text = "".join(c if c.isprintable() else " " for c in str(cell)[:41])
    return f'"{text[:37]}..."' if len(text) > 40 else f'"{text}"'
