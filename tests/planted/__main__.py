"""`sh run soak`. It needs a POSIX system."""

import os
import sys

if __name__ == "__main__":
    # The libraries read these as they load, here and in the workers.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

    from tests.planted.soak import main

    sys.exit(main())
