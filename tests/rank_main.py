"""What `launching.on_ranks` runs: FILE FUNCTION [ARGUMENT …]. A failure names its rank."""

import os
import runpy
import sys
import time
import traceback
import warnings

from mpi4py import MPI

if __name__ == "__main__":
    file, function, *arguments = sys.argv[1:]
    warnings.simplefilter("error", RuntimeWarning)
    sys.path.append(os.path.dirname(file))  # for the helpers beside it
    try:
        runpy.run_path(file)[function](*arguments)
    except BaseException:
        print(f"rank {MPI.COMM_WORLD.rank}: {traceback.format_exc()}", file=sys.stderr, flush=True)
        time.sleep(0.3)
        MPI.COMM_WORLD.Abort(1)
