"""Start one of this package's modules as a process that helps this one."""

import os
import subprocess
import sys

import cutfem_kernels


def start(module: str, *arguments: str, listens: bool = False) -> "subprocess.Popen[bytes]":
    """It answers through a pipe, and if it `listens`, is told through another."""
    # It must find this copy of the packages, and nothing in the user's folder.
    packages = cutfem_kernels.__path__[0], os.path.dirname(os.path.dirname(__file__))
    path = [*dict.fromkeys(map(os.path.dirname, packages)), os.environ.get("PYTHONPATH", "")]
    variables = {"PYTHONPATH": os.pathsep.join(filter(None, path)), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env=os.environ | variables,
        stdin=subprocess.PIPE if listens else subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=listens,  # Ctrl-C reaches only its parent, which then stops it
    )
