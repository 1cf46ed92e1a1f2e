"""Chooses the reader for a file, and the writer for a name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from liveorm import units
from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.atomic import write_atomically
from liveorm.files.formats import delimited, json_files, lattice, mml, numpy_files, pyloco, sdds
from liveorm.files.formats.lattice import Elements
from liveorm.files.matrix import Matrix
from liveorm.files.state import StateFolder
from liveorm.files.stored import about
from liveorm.files.text import open_binary

FORMATS: dict[str, Callable[[Matrix], tuple[bytes, list[str]]]] = {
    "npz": numpy_files.encode_npz,
    "npy": numpy_files.encode_npy,
    "mml": mml.encode,
    "pyaml": partial(json_files.encode, dialect=json_files.PYAML),
    "pysc": partial(json_files.encode, dialect=json_files.PYSC),
    "pyloco": pyloco.encode,
    "sdds": sdds.encode,
    "csv": partial(delimited.encode, separator=","),
    "tsv": partial(delimited.encode, separator="\t"),
    "txt": partial(delimited.encode, separator=" "),
}
"""Each gives the content of a file, and notes for the user."""

_SUFFIXES = {
    ".npz": "npz",
    ".npy": "npy",
    ".mat": "mml",
    ".pysc.json": "pysc",
    ".json": "pyaml",
    ".h5": "pyloco",
    ".hdf5": "pyloco",
    ".sdds": "sdds",
    ".csv": "csv",
    ".tsv": "tsv",
    ".txt": "txt",
    ".dat": "txt",
}
_SIGNATURES = {
    b"PK": "npz",
    b"\x93NUMPY": "npy",
    b"MATLAB": "mml",
    b"\x89HDF": "pyloco",
    b"SDDS": "sdds",
}
_DEMANDING = ("mml", "pyaml", "pysc", "pyloco", "sdds")
_PICKLES = (".pkl", ".pickle")
_SPREADSHEETS = (".xlsx", ".xls", ".ods")
_ALL_ELEMENTS = Elements()


def read_matrix(
    path: Path,
    *,
    plane: str | None = None,
    unit: str | None = None,
    elements: Elements = _ALL_ELEMENTS,
) -> Matrix:
    """The matrix in a file, in a saved state or its folder, or of a lattice.

    `plane` takes "x" or "y" alone. `unit`, such as `m/rad`, is that of a file that states none.
    Raises `InputError`, which names the file.
    """
    path = Path(path)
    with about(path):
        if unit is not None:
            units.split_ratio(unit)
        matrix = _read(path, unit, elements)
        if unit is not None and matrix.unit is None:
            matrix = matrix.assuming(unit)
        elif unit is not None and matrix.assuming(unit).unit != matrix.unit:
            matrix = matrix.noting(f"states its own unit, {matrix.unit}, so {unit} is not used")
        return matrix if plane is None else matrix.in_plane(plane)


def write_matrix(path: Path, matrix: Matrix, format: str | None = None) -> list[str]:
    """Write atomically in one of `FORMATS`, by default that of the suffix. Returns notes."""
    path = Path(path)
    with about(path):
        content, notes = FORMATS[format_for(path, format)](matrix)
    write_atomically(path, content)
    return notes


def check_writable(path: Path, bpms: Devices, correctors: Devices, format: str | None) -> None:
    """Raise now the `InputError` that `write_matrix` would raise for a matrix of these devices."""
    if (format := format_for(path, format)) in _DEMANDING:
        with about(path):
            FORMATS[format](Matrix.zeros(bpms, correctors))


def format_for(path: Path, format: str | None = None) -> str:
    """The format in which `write_matrix` would write. Raises `InputError` if there is none."""
    format = format or _by_suffix(path)
    if format is None:
        raise InputError(f"{path}: expected a name that ends in {', '.join(_SUFFIXES)}")
    if format not in FORMATS:
        raise InputError(f"expected a format among {', '.join(FORMATS)}, not {format!r}")
    return format


def _by_suffix(path: Path) -> str | None:
    return next((name for end, name in _SUFFIXES.items() if path.name.lower().endswith(end)), None)


def _read(path: Path, unit: str | None, elements: Elements) -> Matrix:
    if path.is_dir():
        state, warning = StateFolder(path).peek()
        with about(path, "a saved state"):
            return state.matrix().noting(*filter(None, [warning]))
    kind = _kind(path)
    if kind in ("pyaml", "pysc"):
        with about(path, "pyAML's or pySC's JSON"):
            document = json_files.load(path)
            if not (isinstance(document, dict) and "elements" in document):
                # These files cannot state a unit. Their programs mean SI, but not every site does.
                return json_files.from_document(document).assuming(unit or "m/rad")
        kind = "lattice"
    if kind == "mml":
        with about(path, "a MAT-file"):
            if not mml.holds_lattice(path):
                return mml.read(path)
        kind = "lattice"
    readers: dict[str, tuple[str, Callable[[Path], Matrix]]] = {
        "npz": ("a NumPy archive", numpy_files.read_npz),
        "npy": ("a NumPy array", numpy_files.read_npy),
        "pyloco": ("pyLOCO's HDF5", partial(pyloco.read, unit_given=unit is not None)),
        "sdds": ("SDDS", sdds.read),
        "lattice": ("a lattice", partial(lattice.read, elements=elements)),
    }
    what, read = readers.get(kind, ("a matrix in text", delimited.read))
    with about(path, what):
        return read(path)


def _kind(path: Path) -> str:
    with open_binary(path) as stream:
        head = stream.read(16)
    suffix = path.suffix.lower()
    if not head:
        raise InputError("the file is empty")
    if suffix in _PICKLES or head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError("is a pickle, which is never loaded; save the matrix with numpy.save")
    if suffix in _SPREADSHEETS:
        raise InputError("is a spreadsheet; save it as CSV")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature) and (kind != "npz" or head[2] < 32):
            return kind
    return "lattice" if suffix in lattice.SUFFIXES else _by_suffix(path) or "txt"
