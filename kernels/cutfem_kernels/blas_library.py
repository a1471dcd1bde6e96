"""Find the routines of the BLAS and LAPACK that SciPy uses."""

import ctypes
from collections.abc import Sequence
from pathlib import Path

import scipy


def addresses(routines: Sequence[str]) -> dict[str, int]:
    """The address of each routine, such as "dgemm".

    Importing scipy.linalg takes about as long as a small solve, and most runs need nothing else
    from it. So it is imported only where SciPy does not bring its own OpenBLAS.
    """
    return _from_bundled_openblas(routines) or _from_scipy_linalg(routines)


def _from_bundled_openblas(routines: Sequence[str]) -> dict[str, int] | None:
    """SciPy's wheels hold a library whose routines have the prefix "scipy_"."""
    package = Path(scipy.__file__).parent
    folders = [package.with_name("scipy.libs"), package / ".dylibs"]  # the second is for macOS
    files = [file for folder in folders for file in folder.glob("libscipy_openblas*")]
    if len(files) != 1:
        return None
    try:
        library = ctypes.CDLL(str(files[0]))
        return {name: _function_address(library, f"scipy_{name}_") for name in routines}
    except (OSError, ValueError):  # it does not load, or has other names
        return None


def _function_address(library: ctypes.CDLL, symbol: str) -> int:
    return ctypes.addressof(ctypes.c_char.in_dll(library, symbol))


def _from_scipy_linalg(routines: Sequence[str]) -> dict[str, int]:
    """Every build of SciPy exports the routines to Cython, each in a capsule."""
    from scipy.linalg import cython_blas, cython_lapack

    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    return {name: _capsule_address(capsules[name]) for name in routines}


def _capsule_address(capsule: object) -> int:
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return get_pointer(capsule, get_name(capsule))
